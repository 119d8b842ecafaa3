import type { Command } from 'commander';
import { counted } from '../../doctor/report.ts';
import type { Obstacle } from '../../storage/adopt/obstacle.ts';
import { printError, printJson, printLine } from '../output.ts';
import { withRuntime } from '../with-runtime.ts';
import { addAdoptInspectCommand } from './adopt-inspect.ts';
import { adminCommand, withAdmin, type AdminOptions } from './with-admin.ts';
import { withProgress } from './with-progress.ts';

const SCRIPT_HEAD = `-- Isolates the tenants of adopted tables. Written by \`leasehold adopt apply --sql\`.
-- Run it as the tables' owner. It is safe to repeat. Outside a transaction, it locks one table at a
-- time and tries again for one that is busy. Inside one, all stay locked until the commit.`;

const loadAdoption = () => import('../../fleet/adoption/apply-adoption.ts');

export function addAdoptCommands(program: Command): void {
  const adopt = program
    .command('adopt')
    .description('Isolate the tenants of shared tables that exist already');
  addAdoptInspectCommand(adopt);
  adminCommand(adopt, 'check', 'List what stands in the way of adopting the tables')
    .option(
      '--data',
      'also count the rows without a tenant, and those that point at another tenant',
    )
    .action(check);
  adminCommand(adopt, 'apply', 'Install the isolation, or bring it up to date')
    .option('--sql', 'print it for your migration tool, and change nothing')
    .action((options: AdminOptions & { sql?: boolean }) =>
      options.sql ? printSql(options) : apply(options),
    );
  adminCommand(adopt, 'undo', 'Remove the isolation, and close the tables to requests')
    .option('--table <name>', 'only from this table, and from those that depend on it')
    .action(undo);
}

async function check(options: AdminOptions & { data?: boolean }): Promise<void> {
  const { reportOnAdoption } = await loadAdoption();
  const report = await withRuntime(options, (runtime) => reportOnAdoption(runtime, !!options.data));
  const { obstacles, applied, outdated } = report;
  if (obstacles.some(({ level }) => level !== 'warning')) process.exitCode = 1;
  if (options.json) return printJson(report);
  for (const { level, problem, remedy, sql } of obstacles) {
    printLine(`${level.toUpperCase()} ${problem}`);
    printLine(`  Remedy: ${remedy}`);
    if (sql) printLine(`    ${sql};`);
    printLine();
  }
  printLine(`${tally(obstacles)}.`);
  if (obstacles.some(({ level }) => level === 'error')) return;
  if (!applied) printLine('The isolation is not installed. Run `leasehold adopt apply`.');
  else if (outdated.length === 0) printLine('The isolation is installed and up to date.');
  else
    printLine(`Run \`leasehold adopt apply\` to bring these up to date: ${outdated.join(', ')}.`);
}

const tally = (obstacles: readonly Obstacle[]): string =>
  (['error', 'failure', 'warning'] as const)
    .map((wanted) => counted(obstacles.filter(({ level }) => level === wanted).length, wanted))
    .join(', ');

async function printSql(options: AdminOptions): Promise<void> {
  const { adoptionSql } = await loadAdoption();
  const steps = await withRuntime(options, adoptionSql);
  if (options.json) printJson(steps);
  else process.stdout.write(`${SCRIPT_HEAD}\n${steps.map((step) => `\n${step};\n`).join('')}`);
}

async function apply(options: AdminOptions): Promise<void> {
  const result = await withAdmin(options, (admin) =>
    withProgress((show) => admin.applyAdoption(show)),
  );
  if (options.json) return printJson(result);
  const { changed, obstacles } = result;
  printLine(
    `The isolation is installed. It was new or different for ${counted(changed.length, 'table')}.`,
  );
  if (obstacles.length > 0) printError(`\`leasehold adopt check\` lists ${tally(obstacles)}.`);
}

async function undo(options: AdminOptions & { table?: string }): Promise<void> {
  const released = await withAdmin(options, (admin) =>
    withProgress((show) => admin.undoAdoption(options.table, show)),
  );
  if (options.json) printJson({ released });
  else if (released.length === 0) printLine('There is nothing to undo.');
  else if (options.table === undefined)
    printLine(`The isolation is removed from ${counted(released.length, 'table')}.`);
  else
    printLine(
      `These are closed to requests until \`leasehold adopt apply\`: ${released.join(', ')}.`,
    );
}
