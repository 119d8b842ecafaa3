import type { Runtime } from '../fleet/runtime.ts';
import { scopeOf } from './tenant-scope.ts';
import type { TenantScope } from './types.ts';

export interface WithTenantOptions {
  /** The named configuration of `em`, such as `read-only`. */
  configuration?: string;
  /** Leaves the queue, and cancels a running read. */
  signal?: AbortSignal;
}

/** `app.leasehold`. */
export interface Leasehold {
  /** Runs `work` on a lease for the tenant with that id or alias. The lease ends when it settles. */
  withTenant<T>(
    tenant: string,
    work: (scope: TenantScope) => Promise<T> | T,
    options?: WithTenantOptions,
  ): Promise<T>;
}

declare module 'fastify' {
  interface FastifyInstance {
    readonly leasehold: Leasehold;
  }
}

export function createApi({ leases }: Runtime): Leasehold {
  return {
    async withTenant(name, work, { configuration, signal } = {}) {
      const tenant = await leases.find(name);
      return leases.use(tenant, { purpose: 'withTenant', signal }, (lease) =>
        work(scopeOf(lease, tenant.view, configuration)),
      );
    },
  };
}
