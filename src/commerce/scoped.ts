import { commerceWithScopes } from './index.ts';

/**
 * The commerce modules, requiring the scopes `commerce:read` and `commerce:write`. To use them,
 * list `leasehold/commerce/scoped` in the configuration instead of `leasehold/commerce`.
 *
 * ```ts
 * import scopedCommerce from 'leasehold/commerce/scoped';
 * import { createTestApp } from 'leasehold/testing';
 *
 * const app = await createTestApp({ modules: scopedCommerce });
 * const reader = await app.token({ tenant_id: 'acme', scope: 'commerce:read' });
 * ```
 */
export default commerceWithScopes({ read: ['commerce:read'], write: ['commerce:write'] });
