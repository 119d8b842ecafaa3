import { verifyChecksum, checksumTable } from './checksum-table.ts';
import { loadRows } from './load-rows.ts';
import { readRows } from './row-streams.ts';
import type { CopySession } from './copy-session.ts';
import type { Table } from './tables.ts';

/**
 * Fills each target table (a key of `origins`) from its source table, and then compares checksums.
 */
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
    verifyChecksum(
      table.name,
      await checksumTable(source, origin),
      await checksumTable(target, table),
    );
}
