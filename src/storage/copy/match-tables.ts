import { LeaseholdError } from '../../errors.ts';
import type { History } from '../../modules/module-set.ts';
import { checkVisible, mayHaveRows } from './hidden-rows.ts';
import { hasRows } from './rows.ts';
import type { CopySession } from './copy-session.ts';
import { carriedColumns, type Column, type Table } from './tables.ts';

const refuse = (message: string): LeaseholdError => new LeaseholdError('CONFLICT', message);

export const noPlaceFor = (table: string): LeaseholdError =>
  refuse(
    `The table ${table} has rows, and no migration creates it. Add it to one, or go on without it by --without-extras (withoutExtras).`,
  );

/** Rows must not skip a data migration, or go through one twice, whether its module is loaded or not. */
export function checkHistories(from: History, to: History, origin: 'source' | 'archive'): void {
  const [source, target] = [stepsIn(from), stepsIn(to)];
  const odd = [...source, ...target].find(
    (step) => source.includes(step) !== target.includes(step),
  );
  if (odd === undefined) return;
  throw refuse(
    source.includes(odd)
      ? `Only the ${origin} has had the migration ${odd}, which no module of this instance has. Use an instance that has it. A module that is retired must stay loaded with its migrations.`
      : `Only the target has had the migration ${odd}. Run \`leasehold migrate\`, and use an instance that has that migration.`,
  );
}

const stepsIn = (history: History): string[] =>
  Object.entries(history).flatMap(([module, names]) => names.map((name) => `${module}/${name}`));

/** Throws unless an archive's columns are those of the table that it is loaded into. */
export function checkColumns(columns: Pick<Column, 'name' | 'type'>[], target: Table): void {
  const [from = [], to = []] = [columns, carriedColumns(target)].map((list) =>
    list.map(({ name, type }) => `${name} (${type})`),
  );
  if (JSON.stringify(from) === JSON.stringify(to)) return;
  const odd = [...from, ...to].find((column) => from.includes(column) !== to.includes(column));
  throw refuse(
    `The columns of ${target.name} differ between the archive and the target: ${odd ?? 'order'}. One of them was changed by hand. Give the source the columns that its migrations make and export it again, or import into a new schema with --mode schema.`,
  );
}

/** The number of a large object means nothing in another database. */
export async function checkSelfContained(session: CopySession, table: Table): Promise<void> {
  const column = table.columns.find(({ type }) => /^(oid|lo)(\[\])?$/.test(type));
  if (!column || !(await hasRows(session, table))) return;
  throw refuse(`${table.name}.${column.name} refers to large objects, which are not copied.`);
}

export interface Match {
  /** The source's table for each of the target's. */
  origins: Map<Table, Table>;
  /** The source's other tables in which the tenant has rows, or may have. */
  unmatched: Table[];
}

/** Throws if the histories differ, or if a table cannot be copied. */
export async function matchTables(source: CopySession, target: CopySession): Promise<Match> {
  checkHistories(source.history, target.history, 'source');
  const match: Match = { origins: new Map(), unmatched: [] };
  for (const table of source.tables) {
    const counterpart = target.tables.find(({ name }) => name === table.name);
    if (counterpart) {
      checkVisible(table);
      await checkSelfContained(source, table);
      match.origins.set(counterpart, table);
    } else if (await mayHaveRows(source, table)) match.unmatched.push(table);
  }
  return match;
}
