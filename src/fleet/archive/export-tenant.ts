import type { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { LeaseholdError } from '../../errors.ts';
import { formatList } from '../../format-list.ts';
import type { Progress } from '../../registry/operations/operation.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { checkNoLargeObjects } from '../../storage/copy/check-no-large-objects.ts';
import { checksumTable } from '../../storage/copy/checksum-table.ts';
import type { CopySession } from '../../storage/copy/copy-session.ts';
import { whilePaused } from '../../storage/copy/pause.ts';
import { readRows, reportRowCounts } from '../../storage/copy/row-streams.ts';
import { copiedColumns } from '../../storage/copy/tables.ts';
import { takeSnapshots } from '../../storage/copy/take-snapshots.ts';
import { clearTimeout, setTimeout } from '../../timers.ts';
import { readPositions } from '../../storage/sequences/sequence-positions.ts';
import { refuseIfAdopted } from '../adoption/refuse-if-adopted.ts';
import type { FleetServices } from '../services.ts';
import { compress, rowFrames, writeFrames, type Frame } from './frames.ts';
import { totalRows, type ArchivedStore, type Manifest } from './manifest.ts';
import { withMigratedTables } from './with-migrated-tables.ts';

/** An export fails if its reader stalls for this long, so that no snapshot stays open for ever. */
const STALL_TIMEOUT_MS = 120_000;

export interface ExportOptions {
  progress?: ((progress: Progress) => void) | undefined;
  /**
   * If given, the export goes ahead even if the tenant has data in tables or columns that no
   * migration created. It is called with the names of what is left out.
   */
  withoutExtras?: ((leftOut: string[]) => void) | undefined;
}

/**
 * Writes one consistent snapshot of all of a tenant's stores to `output`, and ends the stream. The
 * caller holds the tenant's lock. If the export is refused, `output` is left untouched. If it fails
 * while writing, `output` is destroyed.
 */
export async function exportTenant(
  services: FleetServices,
  tenant: TenantRecord,
  output: Writable,
  { progress, withoutExtras }: ExportOptions = {},
): Promise<Manifest> {
  const { id, name, aliases, limits, modules, metadata, seeded } = tenant;
  refuseIfAdopted(tenant, 'exported');
  const { main } = tenant.placements;
  if (!main.managed) {
    const message = `Tenant ${id} cannot be exported: its tables are unmanaged. Use pg_dump.`;
    throw new LeaseholdError('CONFLICT', message);
  }
  return withMigratedTables(services, tenant, async (sessions, extras) => {
    if (extras.length > 0 && !withoutExtras) {
      throw new LeaseholdError(
        'CONFLICT',
        `The archive of tenant ${id} would lack what no migration creates: ` +
          `${formatList(extras)}. Add it to a migration or remove it. To export without it, ` +
          'pass --without-extras (over HTTP, ?withoutExtras=true).',
      );
    }
    withoutExtras?.(extras);
    const during = (): Promise<true> => takeSnapshots(sessions);
    const pausing = { requestWaitLimitMs: services.leases.waitLimitMs, during };
    // Snapshots of several databases are consistent only if the tenant is paused while they are
    // taken.
    await (sessions.length > 1 ? whilePaused(services.log, sessions, pausing) : during());
    const manifest: Manifest = {
      exportedAt: new Date().toISOString(),
      tenant: { id, name, mode: main.mode, aliases, limits, modules, metadata, seeded },
      stores: await Promise.all(sessions.map(describeStore)),
    };
    const total = totalRows(manifest);
    const stallTimer = setTimeout(() => {
      output.destroy(new LeaseholdError('TIMEOUT', 'The reader of the archive has stalled.'));
    }, STALL_TIMEOUT_MS);
    let done = 0;
    const onRows = (rows: number): void => {
      stallTimer.refresh();
      done += rows;
      progress?.({ phase: 'export', done, total });
    };
    async function* frames(): AsyncGenerator<Frame> {
      yield { kind: 'M', content: await compress(Buffer.from(JSON.stringify(manifest))) };
      for (const session of sessions)
        for (const table of session.tables)
          yield* rowFrames(reportRowCounts(readRows(session, table), onRows));
      for (const { client } of sessions) await client.query('commit');
    }
    await pipeline(writeFrames(frames()), output).finally(() => clearTimeout(stallTimer));
    return manifest;
  });
}

/**
 * The manifest's entry for a store: its migrations, each table's columns, row count and checksum,
 * and the positions of its sequences.
 */
async function describeStore(session: CopySession): Promise<ArchivedStore> {
  const tables: ArchivedStore['tables'] = [];
  for (const table of session.tables) {
    await checkNoLargeObjects(session, table);
    const columns = copiedColumns(table).map(({ name, type }) => ({ name, type }));
    tables.push({ name: table.name, columns, ...(await checksumTable(session, table)) });
  }
  // The rollback frees the locks on the sequences, which would hold up a move into these tables.
  await session.client.query('savepoint positions');
  const sequences = await readPositions(session.query, session.sequences);
  await session.client.query('rollback to positions');
  return {
    name: session.placement.store,
    migrations: session.history as Record<string, string[]>,
    tables,
    ...(sequences.length > 0 && { sequences }),
  };
}
