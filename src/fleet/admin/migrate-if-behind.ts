import type { MigrationReport } from '../migrations/migrate-fleet.ts';
import { planMigration } from '../migrations/plan-migration.ts';
import type { FleetServices } from '../services.ts';
import { Admin } from './admin.ts';

/** Migrates whatever is behind, and reports. An up-to-date fleet costs no operation. */
export async function migrateIfBehind(
  services: FleetServices,
  actor: string,
): Promise<MigrationReport> {
  const { units: targets } = await planMigration(services);
  if (targets.length === 0) return { migrated: 0, failures: [], remaining: 0 };
  const { id } = await new Admin(services, { actor, trusted: true }).migrate({});
  const { result, error } = await services.operations.wait(id);
  if (result) return result as MigrationReport;
  throw new Error(error?.message);
}
