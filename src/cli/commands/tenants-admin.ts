import { createInterface } from 'node:readline/promises';
import type { Command } from 'commander';
import type { TenantInput } from '../../config/tenant-input.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { json, repeated } from '../options.ts';
import { printable, printJson, printLine } from '../output.ts';
import { withRuntime } from '../with-runtime.ts';
import { followOperation } from './follow-operation.ts';
import { showTenants } from './show-tenants.ts';
import { addTenantsApplyCommand } from './tenants-apply.ts';
import { addTenantsRecoveryCommands } from './tenants-recovery.ts';
import { addTenantsSyncCommand } from './tenants-sync.ts';
import { addTenantsTransferCommands } from './tenants-transfer.ts';
import { connectionStringOption, modeOption, parseTenant } from './tenant-options.ts';
import { adminCommand, withAdmin, type AdminOptions } from './with-admin.ts';

type AddOptions = AdminOptions & TenantInput & { alias?: string[]; module?: string[] };
type RemoveOptions = AdminOptions & { purge?: boolean; yes?: boolean };

export function addTenantAdminCommands(tenants: Command): void {
  adminCommand(tenants, 'list', 'List the tenants, by id')
    .option('--search <text>', 'only those with this in their id or name')
    .option('--deleted', 'the deleted tenants whose data is kept')
    .action((options: AdminOptions & { search?: string; deleted?: boolean }) =>
      withRuntime(options, async (runtime) => {
        const found: TenantRecord[] = [];
        const filter = {
          search: options.search,
          status: options.deleted ? ('deleted' as const) : undefined,
        };
        for await (const tenant of runtime.registry.tenants.all(filter)) found.push(tenant);
        await showTenants(runtime, options, found);
      }),
    );

  adminCommand(tenants, 'add <id>', 'Register a tenant')
    .option('--name <name>', 'its name (default: the id)')
    .option('--key <key>', 'its value in the tenant column of adopted tables')
    .addOption(modeOption())
    .option('--server <name>', 'the server to put it on (default: the first)')
    .option('--alias <alias>', 'another name that tokens may carry (repeatable)', repeated)
    .option('--module <name>', 'an optional module to switch on (repeatable)', repeated)
    .option('--metadata <json>', 'a JSON object for the application, such as its plan', json)
    .option('--database <name>', 'a database that exists already')
    .option('--schema <name>', 'a schema that exists already')
    .addOption(connectionStringOption())
    .action(add);

  addTenantsApplyCommand(tenants);
  addTenantsSyncCommand(tenants);

  for (const [verb, status, description] of [
    ['suspend', 'suspended', "Refuse a tenant's requests, and keep its data"],
    ['resume', 'active', 'Serve a suspended tenant again'],
  ] as const) {
    adminCommand(tenants, `${verb} <id>`, description).action(
      (name: string, options: AdminOptions) =>
        withAdmin(options, async (admin, runtime) =>
          showTenants(runtime, options, await admin.change(name, { status })),
        ),
    );
  }

  adminCommand(tenants, 'remove <id>', 'Delete a tenant, keeping its data unless --purge is given')
    .option('--purge', 'remove its data too, for good')
    .option('--yes', 'do not ask before a purge')
    .action(remove);

  addTenantsRecoveryCommands(tenants);
  addTenantsTransferCommands(tenants);
}

async function add(id: string, options: AddOptions, command: Command): Promise<void> {
  const { key, name, mode, server, database, schema, connectionString, metadata } = options;
  const fields = { id, key, name, mode, server, database, schema, connectionString, metadata };
  const input = await parseTenant(command, {
    ...fields,
    aliases: options.alias,
    modules: options.module,
  });
  await withAdmin(options, async (admin, runtime) =>
    showTenants(runtime, options, await admin.register(input)),
  );
}

async function remove(id: string, options: RemoveOptions, command: Command): Promise<void> {
  if (options.purge && !options.yes) await confirmPurge(id, command);
  await withAdmin(options, async (admin, runtime) => {
    if (options.purge) return followOperation(runtime, await admin.purge(id), options);
    const purge = (await runtime.registry.tenants.byId(id))?.adoptedKey
      ? ''
      : ' until you remove it with --purge';
    await admin.delete(id);
    if (options.json) printJson({ id, status: 'deleted' });
    else
      printLine(
        `${id} is deleted. Its data is kept${purge}, and \`leasehold tenants restore\` brings it back.`,
      );
  });
}

async function confirmPurge(id: string, command: Command): Promise<void> {
  if (!process.stdin.isTTY) command.error('A purge cannot be undone. Add --yes to confirm it.');
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const question = `This permanently removes all data of ${printable(id)}. Type its id to confirm: `;
  const answer = await terminal.question(question).catch(() => '');
  terminal.close();
  if (answer.trim() !== id) throw new Error('The id does not match. Nothing was removed.');
}
