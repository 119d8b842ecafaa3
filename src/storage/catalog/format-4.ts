/** What `lightBindingFor` needs. */
export const CATALOG_FORMAT_4 = `
  -- Has a row if the settings of the transaction name a resident for which bind() would do no more
  -- than make them. The OID of pg_catalog is 11.
  create view leasehold_catalog.light_binding as
    select from leasehold_catalog.residents
    where tenant = current_setting('leasehold.tenant')::uuid and schema = current_setting('leasehold.schema')
      and state = 'active' and move is null and not exists (select from pg_extension where extnamespace <> 11::oid);
  grant select on leasehold_catalog.light_binding to public;
`;
