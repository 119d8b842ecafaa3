import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { open, rename, rm } from 'node:fs/promises';
import type { Writable } from 'node:stream';
import type { Command } from 'commander';
import type { ImportOptions } from '../../fleet/archive/submit-import.ts';
import type { MoveRequest } from '../../fleet/move/submit-move.ts';
import { printError, printJson, printLine } from '../output.ts';
import { followOperation, noWaitOption, type FollowOptions } from './follow-operation.ts';
import { withProgress } from './with-progress.ts';
import { modeOption } from './tenant-options.ts';
import { adminCommand, withAdmin, type AdminOptions } from './with-admin.ts';

type QueuedCommandOptions = AdminOptions & FollowOptions;

export function addTenantsTransferCommands(tenants: Command): void {
  adminCommand(tenants, 'move <id>', 'Move a tenant to another mode or server, while it serves')
    .addOption(modeOption().makeOptionMandatory())
    .option('--server <name>', 'the server to move to (default: the one it is on)')
    .option('--without-extras', 'go on without what was made by hand, and drop it with the source')
    .addOption(noWaitOption())
    .action(
      (
        id: string,
        { mode, server, withoutExtras, ...options }: QueuedCommandOptions & MoveRequest,
      ) =>
        withAdmin(options, async (admin, runtime) =>
          followOperation(runtime, await admin.move(id, { mode, server, withoutExtras }), options),
        ),
    );

  adminCommand(tenants, 'export <id> <file>', "Write a tenant's data to an archive, or to -")
    .option('--force', 'replace the file if it exists')
    .option('--without-extras', 'leave out the tables and columns that were made by hand')
    .action(exportTo);

  adminCommand(tenants, 'import <file>', 'Register a tenant from an archive, or from -')
    .option('--id <id>', "its id (default: the archive's)")
    .option('--name <name>', "its name (default: the archive's)")
    .addOption(modeOption())
    .option('--server <name>', 'the server to put it on (default: the first)')
    .option('--without-extras', 'leave out the tables that no migration creates')
    .addOption(noWaitOption())
    .action(
      (
        file: string,
        { id, name, mode, server, withoutExtras, ...options }: QueuedCommandOptions & ImportOptions,
      ) =>
        withAdmin(options, async (admin, runtime) => {
          const input = file === '-' ? process.stdin : (await open(file)).createReadStream();
          const queued = await withProgress((show) => {
            show({ phase: 'reading the archive', done: 0 });
            return admin.import(input, { id, name, mode, server, withoutExtras });
          });
          await followOperation(runtime, queued, options);
        }),
    );
}

async function exportTo(
  id: string,
  file: string,
  options: AdminOptions & { force?: boolean; withoutExtras?: boolean },
  command: Command,
): Promise<void> {
  let leftOut: string[] | undefined;
  const reportLeftOut = (names: string[]): void => {
    leftOut = names;
    for (const name of names) printError(`Left out: ${name}`);
  };
  const withoutExtras = options.withoutExtras ? reportLeftOut : undefined;
  const write = (output: Writable): Promise<{ rows: number }> =>
    withAdmin(options, (admin) =>
      withProgress((progress) => admin.export(id, output, { progress, withoutExtras })),
    );
  if (file === '-') {
    if (process.stdout.isTTY) command.error('An archive is not text. Send it to a file or a pipe.');
    await write(process.stdout);
    return;
  }
  if (existsSync(file) && !options.force)
    throw new Error(`${file} exists. Add --force to replace it.`);
  // Write to a temporary file and rename it, so that `file` never holds a partial archive.
  const partial = `${file}.${randomUUID().slice(0, 8)}.partial`;
  const output = (await open(partial, 'wx', 0o600)).createWriteStream({ flush: true });
  try {
    const { rows } = await write(output);
    await rename(partial, file);
    if (options.json) printJson({ id, file, rows, leftOut });
    else
      printLine(
        rows === 1 ? `1 row of ${id} is in ${file}.` : `${rows} rows of ${id} are in ${file}.`,
      );
  } finally {
    output.destroy();
    await rm(partial, { force: true });
  }
}
