/** A resident's key in adopted tables, so that `tenants attach` can give it back. */
export const CATALOG_FORMAT_5 = `
  alter table leasehold_catalog.resident_details add adopted_key text;
`;
