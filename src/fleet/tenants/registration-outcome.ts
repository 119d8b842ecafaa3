import type { Placement, TenantRecord } from '../../registry/records.ts';
import { registrationTakenOver } from '../../registry/tenant-store.ts';
import { markServed } from '../../storage/catalog/residents.ts';
import { withCatalog } from '../../storage/catalog/upgrade-catalog.ts';
import type { OwnerConnections } from '../../storage/owner-connections.ts';
import { fenceIfRemovable } from '../../storage/remove/removal-reason.ts';

/*
 * A registration ends when the registry either activates or withdraws the tenant. But the registry
 * can be restored to a time before that, so the outcome is recorded in the storage first. The
 * storage is marked as served before an activation, and fenced before a withdrawal.
 */

function managedPlacements({ placements }: TenantRecord): Placement[] {
  const { main, ...others } = placements;
  return [
    main,
    ...Object.keys(others)
      .toSorted()
      .map((store) => others[store] as Placement),
  ].filter(({ managed }) => managed);
}

/**
 * The placement where the outcome is recorded first. Its state decides for all of the tenant's
 * placements.
 */
export const firstManagedPlacement = (tenant: TenantRecord): Placement | undefined =>
  managedPlacements(tenant)[0];

/**
 * Records in each placement that the tenant may have served. After that, only a purge or a move
 * removes its data.
 */
export async function markStorageServed(
  owner: OwnerConnections,
  tenant: TenantRecord,
): Promise<void> {
  for (const placement of managedPlacements(tenant)) {
    const marked = await owner.withDatabase(placement, (client) =>
      markServed(client, placement, tenant.key),
    );
    if (!marked) throw registrationTakenOver();
  }
}

/**
 * If the storage shows that the tenant has never served, fences the tenant so that it never can,
 * and returns true.
 */
export async function fenceIfUnserved(
  owner: OwnerConnections,
  tenant: TenantRecord,
): Promise<boolean> {
  const placement = firstManagedPlacement(tenant);
  if (!placement) return false;
  const fenced = await withCatalog(owner, placement, (client) =>
    fenceIfRemovable(client, placement, tenant.key, { because: 'unserved' }),
  );
  return fenced ?? false;
}
