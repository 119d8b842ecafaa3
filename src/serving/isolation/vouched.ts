/** The comment by which the author of a trigger or function says that its SQL keeps to one tenant. */
export const VOUCHED = 'leasehold: keeps to its tenant';

/** SQL for whether the function with that OID has `VOUCHED` in its comment. */
export const isVouchedFunction = (oid: string): string =>
  `coalesce(strpos(obj_description(${oid}, 'pg_proc'), '${VOUCHED}') > 0, false)`;
