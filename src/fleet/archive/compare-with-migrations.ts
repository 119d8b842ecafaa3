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

/** What a placement's migrations create when they run in an empty placement. */
export interface MigratedSchema {
  shape: Shape;
  tables: Table[];
  /** The objects in `shape` that the real placement lacks, or defines differently. */
  altered: string[];
}

/** The SQLSTATE classes that a row can cause: data exceptions and constraint violations. */
const CAUSED_BY_A_ROW = /^2[23]/;

/**
 * Runs the migrations of `history` in a temporary placement, and compares the result with
 * `placement`. If something that they create was altered by hand, it also copies the tenant's rows
 * into the temporary placement, and throws if that shows that an import would fail.
 *
 * Returns undefined if the migrations cannot be run here, or if `placement` has been migrated
 * further in the meantime.
 */
export async function compareWithMigrations(
  services: FleetServices,
  key: string,
  placement: Placement,
  history: History,
): Promise<MigratedSchema | undefined> {
  const { owner, modules } = services;
  if (!knowsAllMigrations(modules, placement.store, history)) return undefined;
  // Only the trial import needs two connections at once. The other steps take one at a time, so
  // that they work on a small budget.
  const withSession = <T>(
    place: Placement,
    work: (session: CopySession) => Promise<T>,
  ): Promise<T> =>
    withCopySessions(owner, key, [place], owner.signal, (sessions) =>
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
      await withCopySessions(owner, key, [placement, scratch], owner.signal, async (sessions) => {
        const [source, target] = sessions as [CopySession, CopySession];
        if (isDeepStrictEqual(source.history, history)) await trialImport(source, target, altered);
      });
    }
    return altered && { shape, tables, altered };
  });
}

/** Whether this instance's modules include every migration in `history`. */
function knowsAllMigrations(modules: ModuleSet, store: string, history: History): boolean {
  if (!modules.stores.includes(store)) return false;
  const known = modules.pending(store, {}).length - modules.pending(store, history).length;
  return known === Object.values(history).flat().length;
}

/**
 * Copies the tenant's rows into freshly migrated tables, and throws `CONFLICT` if they do not fit.
 */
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
