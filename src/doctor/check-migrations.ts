import { planMigration, migrationStatus } from '../fleet/migrations/plan-migration.ts';
import type { Runtime } from '../runtime.ts';
import type { Report } from './report.ts';

/** Grants are also planned for the `unlocated` tenants, which have a finding of their own. */
export async function checkMigrations(
  runtime: Runtime,
  unlocated: ReadonlySet<string>,
  report: Report,
): Promise<void> {
  const plan = await planMigration(runtime);
  const targets = plan.units.filter(
    ({ steps, tenants }) =>
      steps.some((step) => step !== 'grants') || !unlocated.has(tenants[0] ?? ''),
  );
  if (targets.length === 0) return;
  const steps = migrationStatus({ ...plan, units: targets }).pending.map(({ step }) => step);
  report.find({
    check: 'migrations',
    where: 'fleet',
    problem: `Some placements are behind this version's modules. Due: ${steps.join(', ')}.`,
    remedy: 'Run `leasehold migrate`.',
    tenants: targets.flatMap(({ tenants }) => tenants),
  });
}
