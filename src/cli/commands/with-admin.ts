import { hostname, userInfo } from 'node:os';
import type { Command } from 'commander';
import type { Admin } from '../../fleet/admin/admin.ts';
import type { Runtime } from '../../runtime.ts';
import type { OutputOptions } from '../output.ts';
import { addConfigOptions, withRuntime, type ConfigOptions } from '../with-runtime.ts';

export type AdminOptions = ConfigOptions & OutputOptions;

/** Adds a subcommand that connects to a deployment. It takes the config options and `--json`. */
export function adminCommand(parent: Command, usage: string, description: string): Command {
  const command = parent.command(usage).description(description);
  return addConfigOptions(command).option('--json', 'print JSON');
}

/** Runs `work` with an `Admin` whose actions are audited as `user@host` of this process. */
export function withAdmin<T>(
  options: ConfigOptions,
  work: (admin: Admin, runtime: Runtime) => Promise<T>,
): Promise<T> {
  return withRuntime(options, async (runtime) => {
    const { Admin } = await import('../../fleet/admin/admin.ts');
    return work(
      new Admin(runtime, { actor: `${userName()}@${hostname()}`, trusted: true }),
      runtime,
    );
  });
}

function userName(): string {
  try {
    return userInfo().username;
  } catch {
    // A container may run under a user id that has no name.
    return `uid ${process.getuid?.()}`;
  }
}
