import { AsyncLocalStorage } from 'node:async_hooks';

/**
 * True while `auth.authenticate` runs for an anonymous route. It calls `withTenant` without the
 * request, so this is how that call learns whom it is for.
 */
export const visitorLookUp = new AsyncLocalStorage<boolean>();
