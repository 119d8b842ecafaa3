import { planMigration, migrationStatus } from '../fleet/migrations/plan-migration.ts';
import type { Runtime } from '../runtime.ts';
import type { Report } from './report.ts';

/**
 * Reports the tenants that have pending migrations. The plan has a `grants` step for a placement
 * whose address is unknown. That step is ignored here, since the address is reported already.
 */
export async function checkPendingMigrations(
  runtime: Runtime,
  idsWithoutAddress: ReadonlySet<string>,
  report: Report,
): Promise<void> {
  const plan = await planMigration(runtime);
  const units = plan.units.filter(
    ({ steps, tenants }) =>
      steps.some((step) => step !== 'grants') || !idsWithoutAddress.has(tenants[0] ?? ''),
  );
  if (units.length === 0) return;
  const steps = migrationStatus({ ...plan, units }).pending.map(({ step }) => step);
  report.addFinding({
    check: 'migrations',
    where: 'fleet',
    problem:
      "Some placements are not up to date with this version's modules. " +
      `Pending: ${steps.join(', ')}.`,
    remedy: 'Run `leasehold migrate`.',
    tenants: units.flatMap(({ tenants }) => tenants),
  });
}
