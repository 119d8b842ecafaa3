import { spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Command } from 'commander';

/** `leasehold test` exists for machines whose own `node` is too old to run the project's tests. */
export function addTestCommand(program: Command): void {
  program
    .command('test')
    .description(
      "Run node --test under the Node that runs Leasehold, even if the machine's is older",
    )
    .argument('[arguments...]', 'files and options for node --test')
    .allowUnknownOption()
    .action(async (args: string[]) => {
      const runner = spawn(process.execPath, [...process.execArgv, '--test', ...args], {
        stdio: 'inherit',
      });
      for (const signal of ['SIGINT', 'SIGTERM'] as const) {
        process.on(signal, () => runner.kill(signal));
      }
      const [status] = (await once(runner, 'exit')) as [number | null];
      if (status !== 0) process.exitCode = 1;
    });
}
