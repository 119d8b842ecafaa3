import { Command } from 'commander';
import { addAdoptCommands } from './commands/adopt.ts';
import { addAuditCommand } from './commands/audit.ts';
import { addDevCommand } from './commands/dev.ts';
import { addDoctorCommand } from './commands/doctor.ts';
import { addInitCommand } from './commands/init.ts';
import { addKeysCommands } from './commands/keys.ts';
import { addLoadCommand } from './commands/load.ts';
import { addMigrateCommand } from './commands/migrate.ts';
import { addMigrationCommands } from './commands/migration.ts';
import { addOperationsCommands } from './commands/operations.ts';
import { addServeCommand } from './commands/serve.ts';
import { addTenantAdminCommands } from './commands/tenants-admin.ts';
import { addTenantsCheckCommand } from './commands/tenants-check.ts';
import { addTestCommand } from './commands/test.ts';
import { addTokenCommand } from './commands/token.ts';
import { manifest } from './manifest.ts';
import { printError } from './output.ts';

/**
 * Builds the `leasehold` program. Commands import their dependencies only when they run, to keep
 * start-up fast. An action throws on failure (exit code 1), and calls `command.error` for a usage
 * error (exit code 2).
 */
export function createProgram(): Command {
  const program = new Command('leasehold')
    .description('A multi-tenant backend for Fastify, MikroORM and PostgreSQL.')
    .version(manifest.version)
    .showHelpAfterError('Add --help to see how it is called.')
    .configureOutput({ outputError: (message) => printError(message.trimEnd()) })
    .exitOverride();
  addDevCommand(program);
  addTokenCommand(program);
  addServeCommand(program);
  const tenants = program.command('tenants').description('Check, list and change tenants');
  addTenantsCheckCommand(tenants);
  addTenantAdminCommands(tenants);
  addMigrateCommand(program);
  addOperationsCommands(program);
  addKeysCommands(program);
  addAuditCommand(program);
  addMigrationCommands(program);
  addAdoptCommands(program);
  addDoctorCommand(program);
  addLoadCommand(program);
  addInitCommand(program);
  addTestCommand(program);
  return program;
}
