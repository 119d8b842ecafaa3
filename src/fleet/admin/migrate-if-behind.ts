import type { MigrationReport } from '../migrations/migrate-fleet.ts';
import { planMigration } from '../migrations/plan-migration.ts';
import type { FleetServices } from '../services.ts';
import { Admin } from './admin.ts';

/** Runs a migration and waits for its report. Queues no operation if nothing is behind. */
export async function migrateIfBehind(
  services: FleetServices,
  actor: string,
): Promise<MigrationReport> {
  const { units } = await planMigration(services);
  if (units.length === 0) return { migrated: 0, failures: [], remaining: 0 };
  const { id } = await new Admin(services, { actor, trusted: true }).migrate({});
  const { result, error } = await services.operations.wait(id);
  if (result) return result as MigrationReport;
  throw new Error(error?.message);
}
