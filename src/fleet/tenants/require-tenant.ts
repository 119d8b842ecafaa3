import { maskIfSecret } from '../../config/connection/holds-password.ts';
import { LeaseholdError } from '../../errors.ts';
import { isRegistered, type TenantRecord } from '../../registry/records.ts';
import type { Registry } from '../../registry/registry.ts';

export const noSuchTenant = (id: string): LeaseholdError =>
  new LeaseholdError('NOT_FOUND', `No tenant has the id "${maskIfSecret(id)}".`);

/**
 * Returns the active or suspended tenant with that id or alias, or throws `NOT_FOUND`. Reads the
 * registry, not its cache.
 */
export async function requireTenant(registry: Registry, name: string): Promise<TenantRecord> {
  const tenant = await registry.tenants.byName(name);
  if (tenant && isRegistered(tenant)) return tenant;
  throw noSuchTenant(name);
}
