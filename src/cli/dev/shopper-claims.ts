/** Claims that open a tenant's commerce routes, also those of `leasehold/commerce/scoped`. */
export const shopperClaims = (tenant: string): Record<string, string> => ({
  tenant_id: tenant,
  scope: 'commerce:read commerce:write',
});
