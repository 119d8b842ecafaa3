import { isDeepStrictEqual } from 'node:util';
import pg from 'pg';
import { LeaseholdError } from '../../errors.ts';
import { formatList } from '../../format-list.ts';
import type { History, ModuleSet } from '../../modules/module-set.ts';
import type { Placement } from '../../registry/records.ts';
import { recordAsMigrated } from '../../storage/catalog/migrated-shape.ts';
import { copyRows } from '../../storage/copy/copy-rows.ts';
import type { CopySession } from '../../storage/copy/copy-session.ts';
import { fitColumns } from '../../storage/copy/fit-columns.ts';
import type { Table } from '../../storage/copy/tables.ts';
import { withCopySessions } from '../../storage/copy/with-copy-sessions.ts';
import { readShape, type Shape } from '../../storage/placement-shape.ts';
import type { FleetServices } from '../services.ts';
import { withScratchPlacement } from './with-scratch-placement.ts';

/** What a placement's migrations make when they run anew. */
export interface MigratedSchema {
  shape: Shape;
  tables: Table[];
  /** The names in `shape` that the placement lacks, or has with another definition. */
  altered: string[];
}

/** The classes of errors that a row causes: bad data, and a broken constraint. */
const CAUSED_BY_A_ROW = /^2[23]/;

/**
 * Runs the migrations of `history` in a temporary placement, and compares. If any of what they make
 * was altered by hand, it tries to load the tenant's rows there, and throws if an import would fail.
 * Gives undefined if this instance cannot run them, or the placement has had others meanwhile.
 */
export async function compareWithMigrations(
  services: FleetServices,
  key: string,
  placement: Placement,
  history: History,
): Promise<MigratedSchema | undefined> {
  if (!knowsAllMigrations(services.modules, placement.store, history)) return undefined;
  // One connection is enough unless rows must be tried, so a small budget can still export.
  const withSession = <T>(
    place: Placement,
    work: (session: CopySession) => Promise<T>,
  ): Promise<T> =>
    withCopySessions(services.owner, key, [place], services.owner.signal, (sessions) =>
      work(sessions[0] as CopySession),
    );
  return withScratchPlacement(services, key, placement, history, async (scratch) => {
    const { shape, tables } = await withSession(scratch, async ({ client, schema, tables }) => ({
      shape: await readShape(client, schema),
      tables,
    }));
    const altered = await withSession(placement, async (session) => {
      if (!isDeepStrictEqual(session.history, history)) return undefined;
      const found = await readShape(session.client, session.schema);
      if (isDeepStrictEqual(found, shape))
        await recordAsMigrated(session.client, session.schema, found);
      return Object.keys(shape).filter((name) => found[name] !== shape[name]);
    });
    if (altered?.length) {
      await withCopySessions(
        services.owner,
        key,
        [placement, scratch],
        services.owner.signal,
        async (sessions) => {
          const [source, target] = sessions as [CopySession, CopySession];
          if (isDeepStrictEqual(source.history, history))
            await trialImport(source, target, altered);
        },
      );
    }
    return altered && { shape, tables, altered };
  });
}

function knowsAllMigrations(modules: ModuleSet, store: string, history: History): boolean {
  if (!modules.stores.includes(store)) return false;
  const known = modules.pending(store, {}).length - modules.pending(store, history).length;
  return known === Object.values(history).flat().length;
}

async function trialImport(
  source: CopySession,
  target: CopySession,
  altered: string[],
): Promise<void> {
  const origins = new Map<Table, Table>();
  for (const table of target.tables) {
    const origin = source.tables.find(({ name }) => name === table.name);
    if (origin) origins.set(table, fitColumns(origin, table).table);
  }
  await source.client.query('begin isolation level repeatable read read only');
  try {
    await copyRows(source, target, origins);
  } catch (cause) {
    const isRow = cause instanceof pg.DatabaseError && CAUSED_BY_A_ROW.test(cause.code ?? '');
    const isChecksum = cause instanceof LeaseholdError && cause.code === 'CONFLICT';
    if (!isRow && !isChecksum) throw cause;
    throw new LeaseholdError(
      'CONFLICT',
      `The archive could not be imported, because the tenant's rows depend on changes that no migration makes: ${formatList(altered)}. Add those to a migration, or change the rows. A trial import gave: ${cause.message}`,
    );
  }
  await source.client.query('commit');
}
