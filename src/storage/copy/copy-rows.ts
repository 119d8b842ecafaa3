import { readPositions } from '../sequences/sequence-positions.ts';
import { verifyChecksum, checksumTable } from './checksum-table.ts';
import { loadRows } from './load-rows.ts';
import { readRows } from './row-streams.ts';
import type { CopySession } from './copy-session.ts';
import type { Table } from './tables.ts';
import { TargetSequences } from './target-sequences.ts';

/**
 * Fills each target table (a key of `origins`) from its source table, compares checksums, and
 * raises the target's sequences.
 */
export async function copyRows(
  source: CopySession,
  target: CopySession,
  origins: Map<Table, Table>,
): Promise<void> {
  const positions = await readPositions(source.query, source.sequences);
  const sequences = new TargetSequences(target, null);
  await sequences.check(positions);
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
  await sequences.noteIds(target.tables);
  await sequences.raise(positions);
}
