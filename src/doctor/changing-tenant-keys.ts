import type { TenantRecord } from '../registry/records.ts';
import type { Runtime } from '../runtime.ts';
import type { Inventory } from './inventory.ts';

/**
 * Returns the keys of the tenants that were being created, moved or purged at any time since the
 * inventory was taken. Their storage may have changed while it was being checked.
 */
export async function changingTenantKeys(
  { registry }: Runtime,
  inventory: Inventory,
): Promise<Set<string>> {
  const withOperation = await registry.operations.tenantsBusySince(inventory.startedAt);
  const before = fingerprintsByKey(inventory.tenants);
  const after = fingerprintsByKey(await registry.tenants.allWithStorage());
  const keys = [...before.keys(), ...after.keys()];
  const changed = keys.filter((key) => before.get(key) !== after.get(key));
  return new Set([...withOperation, ...changed]);
}

const fingerprintsByKey = (tenants: readonly TenantRecord[]): Map<string, string> =>
  new Map(tenants.map((tenant) => [tenant.key, fingerprint(tenant)]));

/** A string that changes whenever the tenant's status or placements do. */
function fingerprint({ status, placements }: TenantRecord): string {
  const placementIds = Object.values(placements).map(({ id }) => id);
  return [status, ...placementIds.sort()].join();
}
