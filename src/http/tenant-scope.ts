import type { EntityManager } from '@mikro-orm/postgresql';
import type { Lease } from '../contexts/lease.ts';
import type { Runtime } from '../fleet/runtime.ts';
import type { Leasehold } from './types.ts';

/** `emFor`, with its optional first argument sorted out. */
export function emFor(lease: Lease, first?: object | string, second?: string): EntityManager {
  return typeof first === 'string' ? lease.emFor(undefined, first) : lease.emFor(first, second);
}

export function createWithTenant({ leases }: Runtime): Leasehold['withTenant'] {
  return async (name, work, { configuration, signal } = {}) => {
    const tenant = await leases.find(name);
    return leases.use(tenant, { purpose: 'withTenant', signal }, (lease) =>
      work({
        tenant: tenant.view,
        em: lease.emFor(undefined, configuration),
        emFor: (first?: object | string, second?: string) => emFor(lease, first, second),
      }),
    );
  };
}
