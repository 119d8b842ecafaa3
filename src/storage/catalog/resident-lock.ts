/** The advisory lock that each transaction of a resident shares, as SQL. */
export const residentLock = (tenant: string, schema: string): string =>
  `pg_catalog.uuid_hash_extended(${tenant}, pg_catalog.hashtext(${schema}))`;
