import { randomBytes } from 'node:crypto';
import { Option, type Command } from 'commander';
import type { MigrationOptions } from '../../fleet/migrations/migration-options.ts';
import type { Runtime } from '../../runtime.ts';
import { numberBetween, repeated, uuid } from '../options.ts';
import { print, printJson, printLine, printTable } from '../output.ts';
import { withRuntime } from '../with-runtime.ts';
import { followOperation, noWaitOption, type FollowOptions } from './follow-operation.ts';
import { adminCommand, withAdmin, type AdminOptions } from './with-admin.ts';

type MigrateOptions = AdminOptions &
  FollowOptions &
  MigrationOptions & { canary?: string[]; status?: boolean };
type ListOptions = AdminOptions & { tenant?: string; limit: number };

export function addFleetCommands(program: Command): void {
  addMigrateCommand(program);
  addOperationsCommands(program.command('operations').description('List and follow long work'));
  addKeysCommands(program.command('keys').description('Make and rotate secret keys'));
  listing(adminCommand(program, 'audit', 'List admin actions, newest first')).action(
    (options: ListOptions) =>
      withRuntime(options, async (runtime) => {
        const entries = await runtime.registry.audit.list(options);
        print(options, entries, ['at', 'actor', 'action', 'tenant', 'outcome', 'details']);
      }),
  );
}

const listing = (command: Command): Command =>
  command
    .option('--tenant <id>', 'only those of this tenant')
    .option('--limit <n>', 'how many to show', numberBetween(1, 100_000), 50);

function addMigrateCommand(program: Command): void {
  adminCommand(program, 'migrate', "Bring every tenant's tables up to date")
    .option('--dry-run', 'list what would be done, and change nothing')
    .addOption(new Option('--status', 'count the tenants that are behind').conflicts('dryRun'))
    .option('--canary <tenant>', 'migrate it first, and stop if it fails (repeatable)', repeated)
    .option('--concurrency <n>', 'placements at once (default: 4)', numberBetween(1, 64))
    .option('--max-failures <n>', 'stop after this many (default: 10)', numberBetween(1, 1000))
    .option(
      '--lock-timeout-ms <n>',
      'the longest wait for a lock on a table (default: 5000)',
      numberBetween(1, 2 ** 31 - 1),
    )
    .option('--repair', 'visit every placement, and renew its login and grants')
    .addOption(noWaitOption())
    .action((options: MigrateOptions) =>
      withAdmin(options, async (admin, runtime) => {
        if (options.status) return printStatus(runtime, options);
        if (options.dryRun) return printPlan(runtime, options);
        const { canary: canaries, concurrency, maxFailures, lockTimeoutMs, repair } = options;
        const given = { canaries, concurrency, maxFailures, lockTimeoutMs, repair };
        await followOperation(runtime, await admin.migrate(given), options);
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

function addOperationsCommands(operations: Command): void {
  listing(adminCommand(operations, 'list', 'List operations, newest first')).action(
    (options: ListOptions) =>
      withRuntime(options, async (runtime) => {
        const found = await runtime.registry.operations.list(options);
        print(options, found, ['id', 'kind', 'tenant', 'status', 'createdAt', 'progress']);
      }),
  );
  adminCommand(operations, 'wait', 'Follow an operation, and resume it if nobody else does')
    .argument('<id>', "the operation's id", uuid('Give an id from `leasehold operations list`.'))
    .action((id: string, options: AdminOptions) =>
      withRuntime(options, async (runtime) =>
        followOperation(runtime, await runtime.registry.operations.get(id), options),
      ),
    );
}

function addKeysCommands(keys: Command): void {
  keys
    .command('generate')
    .description('Print a new key for secretKeys, and nothing else')
    .action(() => printLine(randomBytes(32).toString('base64')));
  adminCommand(keys, 'status', 'Count the stored secrets that each key has sealed').action(
    (options: AdminOptions) =>
      withRuntime(options, async (runtime) => {
        const { keyUse } = await import('../../registry/rotate-keys.ts');
        print(options, await keyUse(runtime.registry));
      }),
  );
  adminCommand(keys, 'rotate', 'Seal every stored secret with the first key').action(
    (options: AdminOptions) =>
      withAdmin(options, async (admin) => {
        const result = await admin.rotateKeys();
        if (options.json) printJson(result);
        else printLine(`${result.resealed} sealed anew. Only the first key is needed now.`);
      }),
  );
}
