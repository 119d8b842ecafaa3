import { hostname, userInfo } from 'node:os';
import { Option, type Command } from 'commander';
import type { Admin } from '../../fleet/admin.ts';
import type { Runtime } from '../../fleet/runtime.ts';
import type { OutputOptions } from '../output.ts';
import { addConfigOptions, withRuntime, type ConfigOptions } from '../with-runtime.ts';

export type AdminOptions = ConfigOptions & OutputOptions;

export const modeOption = (): Option =>
  new Option('--mode <mode>', 'where its rows live').choices(['shared', 'schema', 'database']);

/** A subcommand that works on a deployment and reports. */
export function adminCommand(parent: Command, usage: string, description: string): Command {
  const command = parent.command(usage).description(description);
  return addConfigOptions(command).option('--json', 'print JSON');
}

/** Runs `work` in the name of the account that runs the command. */
export function withAdmin<T>(
  options: ConfigOptions,
  work: (admin: Admin, runtime: Runtime) => Promise<T>,
): Promise<T> {
  return withRuntime(options, async (runtime) => {
    const { Admin } = await import('../../fleet/admin.ts');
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
