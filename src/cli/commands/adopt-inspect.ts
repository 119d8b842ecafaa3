import { existsSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { InvalidArgumentError, type Command } from 'commander';
import { counted } from '../../doctor/report.ts';
import type { Inspection, InspectOptions } from '../../drafting/adoption/inspect-schema.ts';
import { formatList } from '../../format-list.ts';
import { printJson, printLine, type OutputOptions } from '../output.ts';
import { addConfigOptions, configFor, type ConfigOptions } from '../with-runtime.ts';

type AdoptInspectOptions = ConfigOptions & OutputOptions & InspectOptions & { out?: string };

export function addAdoptInspectCommand(adopt: Command): void {
  const command = adopt
    .command('inspect')
    .description('Draft the module that adopts a schema, without changing the database');
  addConfigOptions(command)
    .option('--schema <name>', 'the schema of the tables (default: public)')
    .option('--tenants-table <name>', 'the table with a row for each tenant (default: a guess)')
    .option('--server <name>', 'the server whose url names the database (default: the first)')
    .option('--name <name>', "the module's name (default: app)")
    .option('--out <file>', 'write the module to a new file, instead of printing it', moduleFile)
    .option('--json', 'print the map as JSON')
    .action(inspect);
}

function moduleFile(path: string): string {
  if (/\.m?[jt]s$/.test(path)) return path;
  throw new InvalidArgumentError('Give a file that ends in .ts, .mts, .js or .mjs.');
}

async function inspect(options: AdoptInspectOptions): Promise<void> {
  const { out, json } = options;
  if (out && existsSync(out))
    throw new Error(`${out} exists already. Remove it, or give --out another file.`);
  const [config, { resolveConfig }, { inspectSchema }] = await Promise.all([
    configFor(options),
    import('../../config/resolve-config.ts'),
    import('../../drafting/adoption/inspect-schema.ts'),
  ]);
  const inspection = await inspectSchema(resolveConfig(config), options);
  if (out) {
    await mkdir(dirname(out), { recursive: true });
    await writeFile(out, inspection.source, { flag: 'wx' });
  }
  if (json) printJson(inspection.summary);
  else if (out) printOutcome(out, inspection);
  else process.stdout.write(inspection.source);
}

function printOutcome(file: string, { summary, withoutEntity }: Inspection): void {
  const { tenants, tables, undecided } = summary;
  const entries = Object.values(tables);
  const countOf = (kind: string): number =>
    entries.filter((entry) => (typeof entry === 'string' ? entry === kind : kind in entry)).length;
  const kinds = [
    [countOf('column'), 'by a tenant column'],
    [countOf('parent'), 'by a parent'],
    [countOf('through'), 'through a membership'],
    [countOf('closed'), 'closed'],
  ].filter(([count]) => count !== 0);
  const detail = kinds.length > 0 ? `: ${kinds.map((kind) => kind.join(' ')).join(', ')}` : '';
  printLine(
    `Wrote ${file}. Each row of ${tenants.table} is a tenant, with the key ${tenants.key}.`,
  );
  printLine(`Decided ${counted(entries.length, 'table')}${detail}.`);
  if (undecided.length > 0)
    printLine(`Undecided, and closed to tenants until you decide: ${formatList(undecided)}.`);
  if (withoutEntity.length > 0) printLine(`Without an entity: ${formatList(withoutEntity)}.`);
  printLine('Read the guesses in the file, and list it under modules in the configuration.');
  printLine('Then run: leasehold adopt check');
}
