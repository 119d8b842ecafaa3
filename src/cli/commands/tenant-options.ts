import { Option, type Command } from 'commander';
import type { TenantInput } from '../../config/tenant-input.ts';
import { printableLines } from '../output.ts';

export const modeOption = (): Option =>
  new Option('--mode <mode>', 'where its rows live').choices(['shared', 'schema', 'database']);

export const connectionStringOption = (): Option =>
  new Option('--connection-string <url>', 'a database elsewhere').env('TENANT_CONNECTION_STRING');

/** Validates tenant fields from the command line, and reports invalid ones as a usage error. */
export async function parseTenant(command: Command, fields: object): Promise<TenantInput> {
  const { parseTenantInput } = await import('../../config/parse-tenant.ts');
  try {
    return parseTenantInput(fields, { trusted: true });
  } catch (error) {
    command.error(printableLines((error as Error).message));
  }
}
