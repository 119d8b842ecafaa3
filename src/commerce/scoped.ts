import { commerceWithScopes } from './index.ts';

/** For a configuration file to name in place of `leasehold/commerce`. */
export default commerceWithScopes({ read: ['commerce:read'], write: ['commerce:write'] });
