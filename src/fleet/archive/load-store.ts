import type { Placement } from '../../registry/records.ts';
import { detailsOf } from '../../storage/catalog/resident-record.ts';
import { copyRows } from '../../storage/copy/copy-rows.ts';
import type { CopySession } from '../../storage/copy/copy-session.ts';
import { checkColumns } from '../../storage/copy/check-columns.ts';
import { checkHistories } from '../../storage/copy/check-histories.ts';
import { matchTables } from '../../storage/copy/match-tables.ts';
import { verifyChecksum, checksumTable } from '../../storage/copy/checksum-table.ts';
import { loadRows } from '../../storage/copy/load-rows.ts';
import type { RowStream } from '../../storage/copy/row-streams.ts';
import { copiedColumns, type Table } from '../../storage/copy/tables.ts';
import { TargetSequences } from '../../storage/copy/target-sequences.ts';
import { checkRegistryAnswers, withCopySessions } from '../../storage/copy/with-copy-sessions.ts';
import { migratePlacement } from '../../storage/migrate/migrate-placement.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import type { FleetServices } from '../services.ts';
import type { ArchivedStore, ArchivedTable } from './manifest.ts';

/** What is needed to load one store of an archive. */
export interface StoreLoad {
  /** The tenant's key. */
  key: string;
  store: ArchivedStore;
  read: (table: ArchivedTable) => RowStream;
  /** Called with the number of rows in each chunk that is loaded. */
  arrived: (rows: number) => void;
  signal: AbortSignal;
  /**
   * Called for a table that has rows in the archive and does not exist in the placement. The table
   * is left out unless this throws.
   */
  onMissingTable: (table: string) => void;
}

/**
 * Loads a store into a placement that has had the same migrations as the archive, verifies each
 * table's row count and checksum, and raises the sequences.
 */
export function loadStore(
  services: Pick<FleetServices, 'owner' | 'registry'>,
  placement: Placement,
  load: StoreLoad,
): Promise<void> {
  const { key, store, read, arrived, signal } = load;
  return withCopySessions(services.owner, key, [placement], signal, async (sessions) => {
    const session = sessions[0] as CopySession;
    await checkRegistryAnswers(services.registry, sessions);
    checkHistories(store.migrations, session.history, 'archive');
    const origins = new Map<Table, ArchivedTable>();
    for (const archived of store.tables.filter(({ rows }) => rows > 0)) {
      const table = session.tables.find(({ name }) => name === archived.name);
      if (!table) {
        load.onMissingTable(archived.name);
        continue;
      }
      checkColumns(archived.columns, table);
      origins.set(table, archived);
    }
    const positions = store.sequences ?? [];
    const sequences = new TargetSequences(session, null);
    await sequences.check(positions);
    await loadRows(session, {
      tables: [...origins.keys()],
      move: null,
      read: (table) => read(origins.get(table) as ArchivedTable),
      arrived,
    });
    for (const [table, archived] of origins)
      verifyChecksum(table.name, archived, await checksumTable(session, table));
    await sequences.noteIds(session.tables);
    await sequences.raise(positions);
  });
}

/**
 * Loads a store that lacks some of this instance's migrations. It creates the archive's version of
 * the tables in `scratch`, loads the rows, migrates them there, and copies the result to
 * `placement`.
 */
export async function loadOlderStore(
  services: FleetServices,
  scratch: Placement,
  placement: Placement,
  load: StoreLoad,
): Promise<void> {
  const { key, store, signal } = load;
  const details = detailsOf({ id: '', name: '', modules: [] }, scratch, { unserved: true });
  await preparePlacement(
    services,
    scratch,
    { key, state: 'fenced', details },
    { upTo: store.migrations },
  );
  await loadStore(services, scratch, load);
  await migratePlacement(services, scratch);
  await withCopySessions(services.owner, key, [scratch, placement], signal, async (sessions) => {
    const [source, target] = sessions as [CopySession, CopySession];
    const { origins, unmatched } = await matchTables(source, target);
    for (const [table, origin] of origins) checkColumns(copiedColumns(origin), table);
    for (const { name } of unmatched) load.onMissingTable(name);
    await copyRows(source, target, origins);
  });
}
