import { Option, type Command } from 'commander';
import type { MigrationOptions } from '../../fleet/migrations/migration-options.ts';
import type { Runtime } from '../../runtime.ts';
import { numberBetween, repeated } from '../options.ts';
import { printJson, printLine, printTable } from '../output.ts';
import { followOperation, noWaitOption, type FollowOptions } from './follow-operation.ts';
import { adminCommand, withAdmin, type AdminOptions } from './with-admin.ts';

const MAX_POSTGRES_TIMEOUT_MS = 2 ** 31 - 1;

type MigrateOptions = AdminOptions &
  FollowOptions &
  MigrationOptions & { canary?: string[]; status?: boolean };

export function addMigrateCommand(program: Command): void {
  adminCommand(program, 'migrate', "Bring every tenant's tables up to date")
    .option('--dry-run', 'list what would be done, and change nothing')
    .addOption(new Option('--status', 'count the tenants that are behind').conflicts('dryRun'))
    .option('--canary <tenant>', 'migrate it first, and stop if it fails (repeatable)', repeated)
    .option('--concurrency <n>', 'placements at once (default: 4)', numberBetween(1, 64))
    .option('--max-failures <n>', 'stop after this many (default: 10)', numberBetween(1, 1000))
    .option(
      '--lock-timeout-ms <n>',
      'the longest wait for a lock on a table (default: 5000)',
      numberBetween(1, MAX_POSTGRES_TIMEOUT_MS),
    )
    .option('--repair', 'visit every placement, and renew its login and grants')
    .addOption(noWaitOption())
    .action((options: MigrateOptions) =>
      withAdmin(options, async (admin, runtime) => {
        if (options.status) return printStatus(runtime, options);
        if (options.dryRun) return printPlan(runtime, options);
        const { canary: canaries, concurrency, maxFailures, lockTimeoutMs, repair } = options;
        const request = { canaries, concurrency, maxFailures, lockTimeoutMs, repair };
        await followOperation(runtime, await admin.migrate(request), options);
      }),
    );
}

async function printStatus(runtime: Runtime, { json }: MigrateOptions): Promise<void> {
  const { planMigration, migrationStatus } =
    await import('../../fleet/migrations/plan-migration.ts');
  const status = migrationStatus(await planMigration(runtime));
  if (json) return printJson(status);
  printTable(status.pending);
  printLine(`${status.behind} of ${status.tenants} tenants are behind.`);
}

async function printPlan(runtime: Runtime, { json, repair }: MigrateOptions): Promise<void> {
  const { dryRunMigration } = await import('../../fleet/migrations/migrate-fleet.ts');
  const report = await dryRunMigration(runtime, repair);
  if (json) return printJson(report);
  printTable(report.plan ?? []);
  printLine(`${report.remaining} to migrate. Nothing was changed.`);
}
