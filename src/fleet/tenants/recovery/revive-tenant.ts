import { messageOf } from '../../../errors.ts';
import type { Placement, TenantRecord } from '../../../registry/records.ts';
import type { RevivedTenant } from '../../../registry/tenant-store.ts';
import { reopenCopy } from '../../../storage/catalog/close-copy.ts';
import { readMigrationState } from '../../../storage/catalog/placement-history.ts';
import { detailsOf } from '../../../storage/catalog/resident-record.ts';
import { residentIn, writeDetails } from '../../../storage/catalog/residents.ts';
import { withCatalog } from '../../../storage/catalog/upgrade-catalog.ts';
import { locateUnmanaged } from '../../../storage/locate-unmanaged.ts';
import type { OwnerConnections } from '../../../storage/owner-connections.ts';
import { migrateTenant } from '../../migrations/migrate-tenant.ts';
import type { FleetServices } from '../../services.ts';
import { closeReplaced } from './close-replaced.ts';

/**
 * Makes the registry serve a tenant from placements that hold its data, and brings those up to date.
 * The caller holds the tenant's lock. A failed migration is only logged: the data is back all the same.
 */
export async function reviveTenant(
  services: FleetServices,
  tenant: RevivedTenant,
): Promise<TenantRecord> {
  const { registry, log } = services;
  const now = await registry.now();
  const placements: Placement[] = [];
  for (const placement of tenant.placements) {
    const learned = placement.managed
      ? await markRevived(services.owner, tenant, placement, now)
      : { location: await locateUnmanaged(services, placement) };
    placements.push({ ...placement, ...learned });
  }
  await registry.tenants.revive({ ...tenant, placements });
  await closeReplaced(services, tenant.key);
  // Only now: `closeReplaced` may close it for as long as the registry has the tenant as deleted.
  for (const placement of placements) await reopenCopy(services.owner, tenant.key, placement);
  await migrateTenant(services, tenant.key, {}).catch((error: unknown) => {
    const fields = { tenant: tenant.id, cause: messageOf(error) };
    log.warn(fields, 'a tenant is back, and could not be migrated. Run `leasehold migrate`');
  });
  return (await registry.tenants.byKey(tenant.key)) as TenantRecord;
}

/** Gives what the registry should mirror of the placement. */
function markRevived(
  owner: OwnerConnections,
  tenant: RevivedTenant,
  placement: Placement,
  now: string,
): Promise<Partial<Placement> | undefined> {
  return withCatalog(owner, placement, async (client) => {
    const residency = await residentIn(client, placement, tenant.key);
    if (!residency) return undefined;
    const { operation = null, move = null } = residency.details ?? {};
    const details = detailsOf(tenant, placement, { operation, move, revived_at: now });
    await writeDetails(client, placement, tenant.key, details);
    return readMigrationState(client, placement, owner.addresses.login(placement).user);
  });
}
