import { LeaseholdError, messageOf } from '../../errors.ts';
import { attachRemedy } from '../../postgres/database-errors.ts';
import { isRegistered, type Placement, type TenantRecord } from '../../registry/records.ts';
import { addStores, seedTenant } from '../tenants/complete-tenant.ts';
import { holdShared, holdTenant } from '../exclusion.ts';
import {
  isOutdated,
  migratePlacement,
  type PlacementOptions,
} from '../../storage/migrate/migrate-placement.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import { describeResidents } from '../tenants/recovery/describe-residents.ts';
import { detailsOf, readResidency } from '../../storage/catalog/residents.ts';
import type { Runtime } from '../../runtime.ts';
import { ownPlacements, type MigrationUnit } from './plan-migration.ts';

/** Brings one target up to date. Returns false, with nothing done, if other work has it now. */
export async function migrateUnit(
  runtime: Runtime,
  { key, name, shared }: MigrationUnit,
  options: PlacementOptions,
): Promise<boolean> {
  let began = false;
  const work = async (): Promise<void> => {
    began = true;
    if (shared) await migratePlacement(runtime, shared, options);
    else await migrateTenant(runtime, key, options);
    if (shared && options.repair) await describeResidents(runtime, shared);
  };
  try {
    await (shared ? holdShared(runtime, shared, work) : holdTenant(runtime, name, work, 0));
    return true;
  } catch (error) {
    if (!began && error instanceof LeaseholdError && error.code === 'CONFLICT') return false;
    throw error;
  }
}

/** Brings all that is one tenant's own up to date. The caller holds its lock. */
export async function migrateTenant(
  runtime: Runtime,
  key: string,
  options: PlacementOptions,
): Promise<void> {
  // It may have been moved or deleted since the plan was made.
  const tenant = await runtime.registry.byKey(key);
  if (!tenant || !isRegistered(tenant)) return;
  for (const placement of ownPlacements(runtime, tenant)) {
    // Without a login it is a private database that `addStores` was cut off from making.
    if (!placement.login)
      await preparePlacement(runtime, placement, {
        key,
        state: 'active',
        details: detailsOf(tenant, placement),
      });
    else if (options.repair || isOutdated(runtime, placement))
      await migratePlacement(runtime, placement, options).catch(async (error: unknown) => {
        throw await withRemedy(runtime, tenant, placement, error);
      });
    if (options.repair) await describeResidents(runtime, placement);
  }
  await addStores(runtime, tenant);
  await seedTenant(runtime, (await runtime.registry.byKey(key)) as TenantRecord);
}

/** Replaces the error of a placement that the tenant has left, which only says what is missing there. */
async function withRemedy(
  runtime: Runtime,
  { id, key }: TenantRecord,
  placement: Placement,
  cause: unknown,
): Promise<unknown> {
  const hasLeft = await readResidency(runtime, placement, key).then(
    (residency) => !residency,
    () => false,
  );
  if (!hasLeft) return cause;
  const message = `Tenant ${id} does not live where the registry says (${messageOf(cause)}). ${attachRemedy(id)}`;
  return new LeaseholdError('CONFLICT', message, { cause });
}
