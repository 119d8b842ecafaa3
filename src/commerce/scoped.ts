import { commerceWithScopes } from './index.ts';

/**
 * The commerce modules, requiring the scopes `commerce:read` and `commerce:write`. To use them,
 * list `leasehold/commerce/scoped` in the configuration instead of `leasehold/commerce`.
 */
export default commerceWithScopes({ read: ['commerce:read'], write: ['commerce:write'] });
