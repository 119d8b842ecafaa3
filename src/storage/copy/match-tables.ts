import { LeaseholdError } from '../../errors.ts';
import { checkHistories } from './check-histories.ts';
import { checkNoLargeObjects } from './check-no-large-objects.ts';
import type { CopySession } from './copy-session.ts';
import { checkVisible, mayHaveRows } from './hidden-rows.ts';
import type { Table } from './tables.ts';

export interface MatchedTables {
  /** Maps each table of the target to the source's table of the same name. */
  origins: Map<Table, Table>;
  /** The source's other tables in which the tenant has rows, or may have. */
  unmatched: Table[];
}

/** Pairs the tables by name. Throws if the histories differ, or if a table cannot be copied. */
export async function matchTables(
  source: CopySession,
  target: CopySession,
): Promise<MatchedTables> {
  checkHistories(source.history, target.history, 'source');
  const match: MatchedTables = { origins: new Map(), unmatched: [] };
  for (const table of source.tables) {
    const counterpart = target.tables.find(({ name }) => name === table.name);
    if (counterpart) {
      checkVisible(table);
      await checkNoLargeObjects(source, table);
      match.origins.set(counterpart, table);
    } else if (await mayHaveRows(source, table)) match.unmatched.push(table);
  }
  return match;
}

export const missingTableError = (table: string): LeaseholdError =>
  new LeaseholdError(
    'CONFLICT',
    `The table ${table} has rows, and no migration creates it. Add it to a ` +
      'migration, or leave it out with --without-extras (over HTTP, withoutExtras).',
  );
