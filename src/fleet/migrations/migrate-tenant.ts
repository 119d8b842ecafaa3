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
import { backfillResidentDetails } from '../tenants/recovery/backfill-resident-details.ts';
import { seedTenant } from '../tenants/seed-tenant.ts';
import { ownPlacements } from './plan-migration.ts';

/** Brings all that is one tenant's own up to date. The caller holds its lock. */
export async function migrateTenant(
  services: FleetServices,
  key: string,
  options: MigratePlacementOptions,
): Promise<void> {
  // It may have been moved or deleted since the plan was made.
  const tenant = await services.registry.tenants.byKey(key);
  if (!tenant || !isRegistered(tenant)) return;
  for (const placement of ownPlacements(services.modules, tenant)) {
    // Without a login it is a private database that `addStores` was cut off from making.
    if (!placement.login)
      await preparePlacement(services, placement, {
        key,
        state: 'active',
        details: detailsOf(tenant, placement),
      });
    else if (options.repair || isOutdated(services, placement))
      await migratePlacement(services, placement, options).catch(async (error: unknown) => {
        throw await explainIfMoved(services.owner, tenant, placement, error);
      });
    if (options.repair) await backfillResidentDetails(services, placement);
  }
  await addStores(services, tenant);
  await seedTenant(services, (await services.registry.tenants.byKey(key)) as TenantRecord);
}

/** Replaces the error of a placement that the tenant has left, which only says what is missing there. */
async function explainIfMoved(
  owner: OwnerConnections,
  { id, key }: TenantRecord,
  placement: Placement,
  cause: unknown,
): Promise<unknown> {
  const hasLeft = await readResident(owner, placement, key).then(
    (residency) => !residency,
    () => false,
  );
  if (!hasLeft) return cause;
  const message = `Tenant ${id} does not live where the registry says (${messageOf(cause)}). ${attachRemedy(id)}`;
  return new LeaseholdError('CONFLICT', message, { cause });
}
