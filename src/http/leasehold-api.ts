import { forEachTenant, type TenantResult } from '../fleet/tenants/for-each-tenant.ts';
import type { Runtime } from '../runtime.ts';
import { scopeOf } from './request/tenant-scope.ts';
import type { TenantScope } from './types.ts';

export interface WithTenantOptions {
  /** The named configuration of `em`, such as `read-only`. */
  configuration?: string;
  /** Leaves the queue, and cancels a running read. */
  signal?: AbortSignal;
}

export interface ForEachTenantOptions extends WithTenantOptions {
  /** How many tenants are worked on at once: 4, unless set. */
  concurrency?: number;
}

/** `app.leasehold`. */
export interface Leasehold {
  /** Runs `work` on a lease for the tenant with that id or alias. The lease ends when it settles. */
  withTenant<T>(
    tenant: string,
    work: (scope: TenantScope) => Promise<T> | T,
    options?: WithTenantOptions,
  ): Promise<T>;

  /**
   * Runs `work` on a lease for each tenant, and gives a result per tenant, in the order of their
   * ids. One tenant's failure stops no other. Suspended tenants are skipped, and so are those whose
   * turn comes after `signal` has aborted.
   */
  forEachTenant<T>(
    work: (scope: TenantScope) => Promise<T> | T,
    options?: ForEachTenantOptions,
  ): Promise<TenantResult<T>[]>;
}

declare module 'fastify' {
  interface FastifyInstance {
    readonly leasehold: Leasehold;
  }
}

export function createApi(runtime: Runtime): Leasehold {
  const { leases } = runtime;
  const withTenant: Leasehold['withTenant'] = async (
    name,
    work,
    { configuration, signal } = {},
  ) => {
    const tenant = await leases.find(name);
    return leases.use(tenant, { purpose: 'withTenant', signal }, (lease) =>
      work(scopeOf(lease, tenant.view, configuration)),
    );
  };
  return {
    withTenant,
    forEachTenant: (work, options = {}) =>
      forEachTenant(runtime.registry, ({ id }) => withTenant(id, work, options), options),
  };
}
