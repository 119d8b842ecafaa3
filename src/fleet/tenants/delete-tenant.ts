import { holdTenantLock } from '../../operations/exclusion.ts';
import type { Registry } from '../../registry/registry.ts';
import { noSuchTenant } from './require-tenant.ts';

/** Marks a tenant as deleted, which frees its id and aliases. Its data is kept. */
export function deleteTenant(registry: Registry, id: string): Promise<void> {
  return holdTenantLock(registry, id, async () => {
    const tenant = await registry.tenants.byId(id);
    if (!tenant) throw noSuchTenant(id);
    await registry.tenants.update(tenant, { status: 'deleted' });
  });
}
