import { createInterface } from 'node:readline/promises';
import { Option, type Command } from 'commander';
import type { TenantInput } from '../../config/tenant-input.ts';
import type { Runtime } from '../../fleet/runtime.ts';
import type { TenantRecord } from '../../tenants/records.ts';
import { repeated } from '../options.ts';
import { print, printable, printableLines, printJson, printLine } from '../output.ts';
import { withRuntime } from '../with-runtime.ts';
import { followOperation } from './follow-operation.ts';
import { addTenantsApplyCommand } from './tenants-apply.ts';
import { addTenantsTransferCommands } from './tenants-transfer.ts';
import { adminCommand, modeOption, withAdmin, type AdminOptions } from './with-admin.ts';

type AddOptions = AdminOptions & TenantInput & { alias?: string[]; module?: string[] };
type RemoveOptions = AdminOptions & { purge?: boolean; yes?: boolean };

export function addTenantAdminCommands(tenants: Command): void {
  adminCommand(tenants, 'list', 'List the tenants, by id')
    .option('--search <text>', 'only those with this in their id or name')
    .action((options: AdminOptions & { search?: string }) =>
      withRuntime(options, async (runtime) => {
        const found: TenantRecord[] = [];
        for await (const tenant of runtime.registry.all(options.search)) found.push(tenant);
        await show(runtime, options, found);
      }),
    );

  adminCommand(tenants, 'add <id>', 'Register a tenant')
    .option('--name <name>', 'its name (default: the id)')
    .addOption(modeOption())
    .option('--server <name>', 'the server to put it on (default: the first)')
    .option('--alias <alias>', 'another name that tokens may carry (repeatable)', repeated)
    .option('--module <name>', 'an optional module to switch on (repeatable)', repeated)
    .option('--database <name>', 'a database that exists already')
    .option('--schema <name>', 'a schema that exists already')
    .addOption(
      new Option('--connection-string <url>', 'a database elsewhere').env(
        'TENANT_CONNECTION_STRING',
      ),
    )
    .action(add);

  addTenantsApplyCommand(tenants);

  for (const [verb, status, description] of [
    ['suspend', 'suspended', "Refuse a tenant's requests, and keep its data"],
    ['resume', 'active', 'Serve a suspended tenant again'],
  ] as const) {
    adminCommand(tenants, `${verb} <id>`, description).action(
      (name: string, options: AdminOptions) =>
        withAdmin(options, async (admin, runtime) =>
          show(runtime, options, await admin.change(name, { status })),
        ),
    );
  }

  adminCommand(tenants, 'remove <id>', 'Delete a tenant, keeping its data unless --purge is given')
    .option('--purge', 'remove its data too, for good')
    .option('--yes', 'do not ask before a purge')
    .action(remove);

  addTenantsTransferCommands(tenants);
}

async function show(
  runtime: Runtime,
  options: AdminOptions,
  tenants: TenantRecord | TenantRecord[],
): Promise<void> {
  const { viewOf } = await import('../../http/admin/tenant-view.ts');
  const view = (tenant: TenantRecord) => viewOf(runtime, tenant);
  const shown = Array.isArray(tenants) ? tenants.map(view) : view(tenants);
  print(options, shown, ['id', 'name', 'status', 'mode', 'server', 'pendingMigrations']);
}

async function add(id: string, options: AddOptions, command: Command): Promise<void> {
  const { parseTenantInput } = await import('../../config/tenant-input.ts');
  const { name, mode, server, database, schema, connectionString } = options;
  const fields = { id, name, mode, server, database, schema, connectionString };
  let input: TenantInput;
  try {
    const given = { ...fields, aliases: options.alias, modules: options.module };
    input = parseTenantInput(given, { trusted: true });
  } catch (error) {
    command.error(printableLines((error as Error).message));
  }
  await withAdmin(options, async (admin, runtime) =>
    show(runtime, options, await admin.register(input)),
  );
}

async function remove(id: string, options: RemoveOptions, command: Command): Promise<void> {
  if (options.purge && !options.yes) await confirmPurge(id, command);
  await withAdmin(options, async (admin, runtime) => {
    if (options.purge) return followOperation(runtime, await admin.purge(id), options);
    await admin.delete(id);
    if (options.json) printJson({ id, status: 'deleted' });
    else printLine(`${id} is deleted. Its data is kept until you remove it with --purge.`);
  });
}

async function confirmPurge(id: string, command: Command): Promise<void> {
  if (!process.stdin.isTTY) command.error('A purge cannot be undone. Add --yes to confirm it.');
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const question = `This removes all data of ${printable(id)}, for good. Type its id to go on: `;
  const answer = await terminal.question(question).catch(() => '');
  terminal.close();
  if (answer.trim() !== id) throw new Error('That is not its id. Nothing was removed.');
}
