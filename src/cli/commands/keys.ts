import { randomBytes } from 'node:crypto';
import type { Command } from 'commander';
import { print, printJson, printLine } from '../output.ts';
import { withRuntime } from '../with-runtime.ts';
import { adminCommand, withAdmin, type AdminOptions } from './with-admin.ts';

const KEY_BYTES = 32;

export function addKeysCommands(program: Command): void {
  const keys = program.command('keys').description('Make and rotate secret keys');
  keys
    .command('generate')
    .description('Print a new key for secretKeys, and nothing else')
    .action(() => printLine(randomBytes(KEY_BYTES).toString('base64')));
  adminCommand(keys, 'status', 'Count the stored secrets that each key has sealed').action(
    (options: AdminOptions) =>
      withRuntime(options, async (runtime) => {
        const { keyUse } = await import('../../registry/rotate-keys.ts');
        print(options, await keyUse(runtime.registry));
      }),
  );
  adminCommand(keys, 'rotate', 'Seal every stored secret with the first key').action(
    (options: AdminOptions) =>
      withAdmin(options, async (admin) => {
        const result = await admin.rotateKeys();
        if (options.json) printJson(result);
        else
          printLine(
            `Secrets sealed with the first key: ${result.resealed}. The other keys are no longer needed.`,
          );
      }),
  );
}
