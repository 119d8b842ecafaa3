import type { EntityManager } from '@mikro-orm/postgresql';
import type { Lease } from '../../contexts/lease.ts';
import type { Tenant } from '../../modules/define-module.ts';
import type { TenantScope } from '../route-types.ts';

/**
 * Implements the overloads of `EmFor`: the first argument is a model, a module or a configuration.
 */
export function emFor(lease: Lease, first?: object | string, second?: string): EntityManager {
  return typeof first === 'string' ? lease.emFor(undefined, first) : lease.emFor(first, second);
}

/** Creates the argument that `withTenant` passes to its callback. */
export function createTenantScope(
  lease: Lease,
  tenant: Tenant,
  configuration: string | undefined,
): TenantScope {
  return {
    tenant,
    em: lease.emFor(undefined, configuration),
    emFor: ((first?: object | string, second?: string) => emFor(lease, first, second)) as never,
  };
}
