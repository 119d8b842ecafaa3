import { LeaseholdError, messageOf } from '../../errors.ts';
import { attachRemedy } from '../../postgres/database-errors.ts';
import { isRegistered, type Placement, type TenantRecord } from '../../registry/records.ts';
import { detailsOf } from '../../storage/catalog/resident-record.ts';
import { readResident } from '../../storage/catalog/residents.ts';
import {
  isOutdated,
  migratePlacement,
  type MigratePlacementOptions,
} from '../../storage/migrate/migrate-placement.ts';
import type { OwnerConnections } from '../../storage/owner-connections.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import type { FleetServices } from '../services.ts';
import { addStores } from '../tenants/add-stores.ts';
import { checkAhead } from '../tenants/check-ahead.ts';
import { backfillResidentDetails } from '../tenants/recovery/backfill-resident-details.ts';
import { seedTenant } from '../tenants/seed-tenant.ts';
import { ownPlacements } from './plan-migration.ts';

/**
 * Brings up to date everything that belongs to this tenant alone: its own placements, its missing
 * private databases and its seeds. The caller holds the tenant's lock.
 */
export async function migrateTenant(
  services: FleetServices,
  key: string,
  options: MigratePlacementOptions,
): Promise<void> {
  const { owner, registry, modules } = services;
  // The tenant may have been moved or deleted since the plan was made.
  const tenant = await registry.tenants.byKey(key);
  if (!tenant || !isRegistered(tenant)) return;
  for (const placement of ownPlacements(modules, tenant)) {
    // A placement without a login is a private database that an interrupted `addStores` recorded
    // and did not finish creating.
    if (!placement.login)
      await preparePlacement(services, placement, {
        key,
        state: 'active',
        details: detailsOf(tenant, placement),
      });
    else if (options.repair || isOutdated(services, placement))
      await migratePlacement(services, placement, options).catch(async (error: unknown) => {
        throw await explainIfMoved(owner, tenant, placement, error);
      });
    if (options.repair) await backfillResidentDetails(services, placement);
  }
  await addStores(services, tenant);
  const migrated = (await registry.tenants.byKey(key)) as TenantRecord;
  await seedTenant(services, migrated);
  await checkAhead(services, migrated);
}

/**
 * If the placement no longer lists the tenant, returns an error that says so and how to fix it,
 * because the original error only names what is missing there. Otherwise returns `cause`.
 */
async function explainIfMoved(
  owner: OwnerConnections,
  { id, key }: TenantRecord,
  placement: Placement,
  cause: unknown,
): Promise<unknown> {
  const hasLeft = await readResident(owner, placement, key).then(
    (residentRecord) => !residentRecord,
    () => false,
  );
  if (!hasLeft) return cause;
  const message = `Tenant ${id} does not live where the registry says (${messageOf(cause)}). ${attachRemedy(id)}`;
  return new LeaseholdError('CONFLICT', message, { cause });
}
