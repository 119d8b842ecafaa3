import type { Placement, TenantRecord } from '../../registry/records.ts';
import { registrationTakenOver } from '../../registry/tenant-store.ts';
import { markServed } from '../../storage/catalog/residents.ts';
import { withCatalog } from '../../storage/catalog/upgrade-catalog.ts';
import type { OwnerConnections } from '../../storage/owner-connections.ts';
import { fenceIfRemovable } from '../../storage/remove/removal-reason.ts';

/*
 * In the registry, a registration ends by being either activated or withdrawn. But the registry can
 * be restored to a time before that. So the storage records the outcome first: it is opened before
 * an activation, and closed before a withdrawal.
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

/** The placement that is opened or closed first, and so speaks for all of the tenant's. */
export const firstManagedPlacement = (tenant: TenantRecord): Placement | undefined =>
  managedPlacements(tenant)[0];

/** Notes in the storage that the tenant may have served, so that only a purge or a move removes it. */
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

/** True if the storage says that the tenant never served. It then never will. */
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
