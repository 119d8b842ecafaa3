import { LeaseholdError } from '../../errors.ts';
import { holdSharedTablesLock, holdTenantLock } from '../../operations/exclusion.ts';
import {
  migratePlacement,
  type MigratePlacementOptions,
} from '../../storage/migrate/migrate-placement.ts';
import type { FleetServices } from '../services.ts';
import { backfillResidentDetails } from '../tenants/recovery/backfill-resident-details.ts';
import { migrateTenant } from './migrate-tenant.ts';
import type { MigrationUnit } from './plan-migration.ts';

/**
 * Migrates one unit under its lock. Returns false, with nothing done, if other work is using it.
 */
export async function migrateUnit(
  services: FleetServices,
  { key, name, shared }: MigrationUnit,
  options: MigratePlacementOptions,
): Promise<boolean> {
  let began = false;
  const work = async (): Promise<void> => {
    began = true;
    if (shared) await migratePlacement(services, shared, options);
    else await migrateTenant(services, key, options);
    if (shared && options.repair) await backfillResidentDetails(services, shared);
  };
  try {
    await (shared
      ? holdSharedTablesLock(services.registry, shared, work)
      : holdTenantLock(services.registry, name, work, 0));
    return true;
  } catch (error) {
    if (!began && error instanceof LeaseholdError && error.code === 'CONFLICT') return false;
    throw error;
  }
}
