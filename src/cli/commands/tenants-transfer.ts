import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { open, rename, rm } from 'node:fs/promises';
import type { Writable } from 'node:stream';
import type { Command } from 'commander';
import type { ImportOptions } from '../../fleet/operations/submit-import.ts';
import type { MoveRequest } from '../../fleet/operations/submit-move.ts';
import { printJson, printLine } from '../output.ts';
import { followOperation, noWaitOption, type FollowOptions } from './follow-operation.ts';
import { withProgress } from './progress-bar.ts';
import { adminCommand, modeOption, withAdmin, type AdminOptions } from './with-admin.ts';

type Queueing = AdminOptions & FollowOptions;

export function addTenantsTransferCommands(tenants: Command): void {
  adminCommand(tenants, 'move <id>', 'Move a tenant to another mode or server, while it serves')
    .addOption(modeOption().makeOptionMandatory())
    .option('--server <name>', 'the server to move to (default: the one it is on)')
    .addOption(noWaitOption())
    .action((id: string, { mode, server, ...options }: Queueing & MoveRequest) =>
      withAdmin(options, async (admin, runtime) =>
        followOperation(runtime, await admin.move(id, { mode, server }), options),
      ),
    );

  adminCommand(tenants, 'export <id> <file>', "Write a tenant's data to an archive, or to -")
    .option('--force', 'replace the file if it exists')
    .action(exportTo);

  adminCommand(tenants, 'import <file>', 'Register a tenant from an archive, or from -')
    .option('--id <id>', "its id (default: the archive's)")
    .option('--name <name>', "its name (default: the archive's)")
    .addOption(modeOption())
    .option('--server <name>', 'the server to put it on (default: the first)')
    .addOption(noWaitOption())
    .action((file: string, { id, name, mode, server, ...options }: Queueing & ImportOptions) =>
      withAdmin(options, async (admin, runtime) => {
        const input = file === '-' ? process.stdin : (await open(file)).createReadStream();
        const queued = await withProgress((show) => {
          show({ phase: 'reading the archive', done: 0 });
          return admin.import(input, { id, name, mode, server });
        });
        await followOperation(runtime, queued, options);
      }),
    );
}

async function exportTo(
  id: string,
  file: string,
  options: AdminOptions & { force?: boolean },
  command: Command,
): Promise<void> {
  const write = (output: Writable): Promise<{ rows: number }> =>
    withAdmin(options, (admin) => withProgress((show) => admin.export(id, output, show)));
  if (file === '-') {
    if (process.stdout.isTTY) command.error('An archive is not text. Send it to a file or a pipe.');
    return void (await write(process.stdout));
  }
  if (existsSync(file) && !options.force)
    throw new Error(`${file} exists. Add --force to replace it.`);
  // The name appears only once the archive is whole.
  const partial = `${file}.${randomUUID().slice(0, 8)}.partial`;
  const output = (await open(partial, 'wx', 0o600)).createWriteStream({ flush: true });
  try {
    const { rows } = await write(output);
    await rename(partial, file);
    if (options.json) printJson({ id, file, rows });
    else printLine(`${rows} rows of ${id} are in ${file}.`);
  } finally {
    output.destroy();
    await rm(partial, { force: true });
  }
}
