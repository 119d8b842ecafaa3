import { Option, type Command } from 'commander';
import type { AttachRequest } from '../../fleet/tenants/recovery/attach-tenant.ts';
import type { RestoreRequest } from '../../fleet/tenants/recovery/restore-tenant.ts';
import { uuid } from '../options.ts';
import { showTenants } from './show-tenants.ts';
import { connectionStringOption, parseTenant } from './tenant-options.ts';
import { adminCommand, withAdmin, type AdminOptions } from './with-admin.ts';

const uidOption = (description: string): Option =>
  new Option('--uid <uuid>', description).argParser(
    uuid('Give a uid from `leasehold doctor` or `leasehold tenants list --deleted`.'),
  );

export function addTenantsRecoveryCommands(tenants: Command): void {
  adminCommand(tenants, 'restore <id>', 'Bring back a deleted tenant, with its data')
    .option('--as <id>', 'another id for it')
    .addOption(uidOption('which of several deleted tenants of that id (default: the last)'))
    .action(
      async (
        id: string,
        { as, uid, ...options }: AdminOptions & RestoreRequest,
        command: Command,
      ) => {
        for (const each of [id, as ?? id]) await parseTenant(command, { id: each });
        await withAdmin(options, async (admin, runtime) =>
          showTenants(runtime, options, await admin.restore(id, { as, uid })),
        );
      },
    );

  adminCommand(
    tenants,
    'attach <id>',
    'Register storage that the registry has lost, or point a tenant at its data',
  )
    .option('--server <name>', 'the server that has the data')
    .option('--database <name>', 'the database that has it')
    .option('--schema <name>', 'the schema that has it')
    .addOption(uidOption("the tenant's uid, for shared tables"))
    .addOption(connectionStringOption().conflicts(['server', 'database']))
    .addHelpText('after', '\nWith none of these, every server is searched for the tenant.')
    .action(async (id: string, options: AdminOptions & AttachRequest, command: Command) => {
      const { server, database, schema, uid } = options;
      // Validated in separate groups, because a new tenant may not combine all of these fields.
      await parseTenant(command, { id, server, database });
      await parseTenant(command, { id, schema });
      const { connectionString } = await parseTenant(command, {
        id,
        connectionString: options.connectionString,
      });
      const request = { server, database, schema, uid, connectionString };
      await withAdmin(options, async (admin, runtime) =>
        showTenants(runtime, options, await admin.attach(id, request)),
      );
    });
}
