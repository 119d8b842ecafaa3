/** What a database with adopted tables needs. */
export const CATALOG_FORMAT_5 = `
  -- A resident's key in those tables, so that "tenants attach" can give it back.
  alter table leasehold_catalog.resident_details add adopted_key text;

  -- In a team's own database, the owner's default privileges may have opened these to PUBLIC.
  revoke insert, update, delete, truncate on all tables in schema leasehold_catalog from public;
  revoke select on leasehold_catalog.residents, leasehold_catalog.resident_details, leasehold_catalog.changes from public;
`;
