import { hostname, userInfo } from 'node:os';
import { Option, type Command } from 'commander';
import type { TenantInput } from '../../config/tenant-input.ts';
import type { Admin } from '../../fleet/admin/admin.ts';
import type { Runtime } from '../../runtime.ts';
import { printableLines, type OutputOptions } from '../output.ts';
import { addConfigOptions, withRuntime, type ConfigOptions } from '../with-runtime.ts';

export type AdminOptions = ConfigOptions & OutputOptions;

export const modeOption = (): Option =>
  new Option('--mode <mode>', 'where its rows live').choices(['shared', 'schema', 'database']);

export const connectionStringOption = (): Option =>
  new Option('--connection-string <url>', 'a database elsewhere').env('TENANT_CONNECTION_STRING');

/** A subcommand that works on a deployment and reports. */
export function adminCommand(parent: Command, usage: string, description: string): Command {
  const command = parent.command(usage).description(description);
  return addConfigOptions(command).option('--json', 'print JSON');
}

/** Checks the fields of a tenant that came as arguments. A fault is a wrong call. */
export async function parseTenant(command: Command, fields: object): Promise<TenantInput> {
  const { parseTenantInput } = await import('../../config/parse-tenant.ts');
  try {
    return parseTenantInput(fields, { trusted: true });
  } catch (error) {
    command.error(printableLines((error as Error).message));
  }
}

/** Runs `work` in the name of the account that runs the command. */
export function withAdmin<T>(
  options: ConfigOptions,
  work: (admin: Admin, runtime: Runtime) => Promise<T>,
): Promise<T> {
  return withRuntime(options, async (runtime) => {
    const { Admin } = await import('../../fleet/admin/admin.ts');
    return work(
      new Admin(runtime, { actor: `${account()}@${hostname()}`, trusted: true }),
      runtime,
    );
  });
}

function account(): string {
  try {
    return userInfo().username;
  } catch {
    // A container may run under an id that has no name.
    return `uid ${process.getuid?.()}`;
  }
}
