/**
 * Token claims that allow a tenant's commerce routes, including those of
 * `leasehold/commerce/scoped`.
 */
export const shopperClaims = (tenant: string): Record<string, string> => ({
  tenant_id: tenant,
  scope: 'commerce:read commerce:write',
});
