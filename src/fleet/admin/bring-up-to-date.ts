import { Admin } from './admin.ts';
import type { Runtime } from '../../runtime.ts';
import type { MigrationReport } from '../migrations/migrate-fleet.ts';
import { planMigration } from '../migrations/plan-migration.ts';

/** Migrates whatever is behind, and reports. An up-to-date fleet costs no operation. */
export async function bringUpToDate(runtime: Runtime, actor: string): Promise<MigrationReport> {
  const { units: targets } = await planMigration(runtime);
  if (targets.length === 0) return { migrated: 0, failures: [], remaining: 0 };
  const { id } = await new Admin(runtime, { actor, trusted: true }).migrate({});
  const { result, error } = await runtime.operations.wait(id);
  if (result) return result as MigrationReport;
  throw new Error(error?.message);
}
