import { existsSync } from 'node:fs';
import { mkdir, readdir, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { Command } from 'commander';
import type { CheckMigrationsOptions, ModuleList } from '../../drafting/check-migrations.ts';
import { messageOf } from '../../errors.ts';
import { configOption, repeated } from '../options.ts';
import { printError, printJson, printLine } from '../output.ts';

interface MigrationCommandOptions {
  config?: string;
  module?: string[];
  serverUrl?: string;
  out?: string;
  json?: boolean;
}

export function addMigrationCommands(program: Command): void {
  const migration = program.command('migration').description("Draft and check modules' migrations");
  addSharedOptions(migration.command('draft'))
    .description("Draft a module's next migration from its entities")
    .argument('<module>', "the module's name")
    .argument('<name>', 'what the migration does, such as add-title')
    .option('--out <folder>', 'write a file there, instead of printing it')
    .action(draft);
  addSharedOptions(migration.command('check'))
    .description('Fail if entities and migrations have drifted apart')
    .action(check);
}

function addSharedOptions(command: Command): Command {
  return command
    .addOption(configOption())
    .option('--module <file>', 'a module, in place of the configured ones (repeatable)', repeated)
    .option('--server-url <url>', 'a server for the throw-away database (default: start one)')
    .option('--json', 'print JSON');
}

async function draft(
  module: string,
  name: string,
  options: MigrationCommandOptions,
): Promise<void> {
  const { draftMigration, migrationSource } = await import('../../drafting/draft-migration.ts');
  const [modules, settings] = await modulesOf(options);
  const drafted = await draftMigration(modules, module, name, settings);
  const file =
    drafted &&
    options.out &&
    (await writeMigrationFile(options.out, drafted.name, migrationSource(drafted)));
  if (options.json) printJson(drafted ? { ...drafted, file } : null);
  else if (!drafted)
    printError(`The migrations of ${module} match its entities. Nothing to draft.`);
  else if (file) printLine(`Wrote ${file}. Read it, then add it to the migrations of ${module}.`);
  else process.stdout.write(migrationSource(drafted));
}

async function check(options: MigrationCommandOptions): Promise<void> {
  const { checkMigrations } = await import('../../drafting/check-migrations.ts');
  const [modules, settings] = await modulesOf(options);
  const onWarning = (message: string): void => printError(`Warning: ${message}`);
  const drifts = await checkMigrations(modules, { ...settings, onWarning });
  if (drifts.length > 0) process.exitCode = 1;
  if (options.json) return printJson(drifts);
  if (drifts.length === 0) printLine('Entities and migrations agree.');
  for (const { module, sql } of drifts) {
    printError(
      `The migrations of ${module} lack:\n\n${sql}\n\nRun: leasehold migration draft ${module} <name>\n`,
    );
  }
}

/** Only the modules and `orm` are read, so the secrets and servers need not be set. */
async function modulesOf(
  options: MigrationCommandOptions,
): Promise<[ModuleList, CheckMigrationsOptions]> {
  const url = options.serverUrl;
  const { loadPartialConfig } = await import('../../config/files/load-config.ts');
  const { configSchema } = await import('../../config/config-schema.ts');
  const load = (...needed: string[]): ReturnType<typeof loadPartialConfig> => {
    const omit = Object.keys(configSchema.properties).filter((key) => !needed.includes(key));
    return loadPartialConfig({ file: options.config, omit: omit as never });
  };
  if (!options.module) {
    const { modules, baseDir, orm } = await load('modules', 'baseDir', 'orm');
    return [modules as ModuleList, { url, baseDir, orm }];
  }
  // With --module, the command needs no configuration, so one that cannot be read does not stop it.
  const config = await load('orm').catch((error: unknown) => {
    printError(`MikroORM's default options are used. ${messageOf(error)}`);
  });
  const modules = options.module.map((name) => (existsSync(name) ? resolve(name) : name));
  return [modules, { url, orm: config?.orm }];
}

/**
 * Writes a `.js` file if the folder already has one, and otherwise `.ts`. Never replaces a file.
 */
async function writeMigrationFile(folder: string, name: string, source: string): Promise<string> {
  await mkdir(folder, { recursive: true });
  const usesJavaScript = (await readdir(folder)).some((file) => file.endsWith('.js'));
  const file = join(folder, `${name}.${usesJavaScript ? 'js' : 'ts'}`);
  await writeFile(file, source, { flag: 'wx' });
  return file;
}
