/** Selects the `name` of each catalog function that requests call and the role `login` may not. */
export const closedCatalogFunctions = (login: string): string => `
  select format('leasehold_catalog.%I', proname) as name from pg_proc
  where pronamespace = to_regnamespace('leasehold_catalog')
    and proname in ('bind', 'scrub', 'copying', 'maintaining', 'signature', 'assert_signature')
    and not has_function_privilege(${login}, oid, 'execute')`;
