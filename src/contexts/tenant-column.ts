/** The column of a tenant table that says whose row it is. No entity maps it. */
export const TENANT_COLUMN = 'tenant_id';
