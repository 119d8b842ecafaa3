import { Command } from 'commander';
import { manifest } from './manifest.ts';

/**
 * Every command. Each imports what it needs only when it runs, so that the others stay quick. An
 * action throws for a failure, and calls `command.error` for a wrong call.
 */
export function createProgram(): Command {
  const program = new Command('leasehold')
    .description('A multi-tenant backend for Fastify, MikroORM and PostgreSQL.')
    .version(manifest.version)
    .showHelpAfterError('Add --help to see how it is called.')
    .exitOverride();
  program.command('tenants').description('Check, list and change tenants');
  return program;
}
