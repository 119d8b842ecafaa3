import { checkTally, loadRows, readRows, tally } from './rows.ts';
import type { CopySession } from './copy-session.ts';
import type { Table } from './tables.ts';

/** Fills each table of the target from its origin in the source, and compares the two afterwards. */
export async function copyRows(
  source: CopySession,
  target: CopySession,
  origins: Map<Table, Table>,
): Promise<void> {
  await loadRows(target, {
    tables: [...origins.keys()],
    move: null,
    read: (table) => readRows(source, origins.get(table) as Table),
    arrived: () => {},
  });
  for (const [table, origin] of origins)
    checkTally(table.name, await tally(source, origin), await tally(target, table));
}
