import { LeaseholdError } from '../../errors.ts';
import type { Placement } from '../../tenants/records.ts';
import { migratePlacement } from '../migrate-placement.ts';
import { checkColumns, checkHistories, matchTables } from '../move/match-tables.ts';
import { checkTally, loadRows, tally, type RowStream } from '../move/rows.ts';
import type { Site } from '../move/site.ts';
import { carriedColumns, type Table } from '../move/tables.ts';
import { checkRegistryAnswers, withSites } from '../move/with-sites.ts';
import { preparePlacement } from '../prepare-placement.ts';
import { detailsOf } from '../residents.ts';
import type { Runtime } from '../runtime.ts';
import { copyRows } from './copy-rows.ts';
import type { ArchivedStore, ArchivedTable } from './manifest.ts';
import { modulesAsOf } from './modules-as-of.ts';

export interface StoreLoad {
  key: string;
  store: ArchivedStore;
  read: (table: ArchivedTable) => RowStream;
  arrived: (rows: number) => void;
  signal: AbortSignal;
  /** Hears of a table with rows that the placement lacks. It throws, or the table is left out. */
  noPlaceFor: (table: string) => void;
}

/** Throws for a store that this instance could not take whole. */
export function checkStore(
  { modules }: Runtime,
  { name, migrations, tables }: ArchivedStore,
): void {
  const refuse = (what: string): LeaseholdError =>
    new LeaseholdError('CONFLICT', `The archive has ${what}, which this instance does not know.`);
  if (!modules.stores.includes(name)) {
    if (tables.some(({ rows }) => rows > 0)) throw refuse(`the database of the module ${name}`);
    return;
  }
  for (const module of modules.managedIn(name)) {
    const had = Object.hasOwn(migrations, module.name) ? migrations[module.name] : [];
    const unknown = had?.find((step) => !module.migrations?.some(({ name }) => name === step));
    if (unknown !== undefined) throw refuse(`had the migration ${module.name}/${unknown}`);
  }
}

/** Loads into a placement that has had the same migrations as the archive, and verifies. */
export function loadStore(runtime: Runtime, placement: Placement, load: StoreLoad): Promise<void> {
  const { key, store, read, arrived, signal } = load;
  return withSites(runtime, key, [placement], signal, async (sites) => {
    const site = sites[0] as Site;
    await checkRegistryAnswers(runtime, sites);
    checkHistories(store.migrations, site.history, 'archive');
    const origins = new Map<Table, ArchivedTable>();
    for (const archived of store.tables.filter(({ rows }) => rows > 0)) {
      const table = site.tables.find(({ name }) => name === archived.name);
      if (!table) {
        load.noPlaceFor(archived.name);
        continue;
      }
      checkColumns(archived.columns, table);
      origins.set(table, archived);
    }
    await loadRows(site, {
      tables: [...origins.keys()],
      move: null,
      read: (table) => read(origins.get(table) as ArchivedTable),
      arrived,
    });
    for (const [table, archived] of origins)
      checkTally(table.name, archived, await tally(site, table));
  });
}

/** Builds the archive's tables in `scratch`, loads and migrates them there, and copies the result. */
export async function loadOlderStore(
  runtime: Runtime,
  scratch: Placement,
  placement: Placement,
  load: StoreLoad,
): Promise<void> {
  const { key, store, signal } = load;
  const modules = modulesAsOf(runtime.modules, store.migrations);
  const details = detailsOf({ id: '', name: '', modules: [] }, scratch, { unserved: true });
  await preparePlacement({ ...runtime, modules }, scratch, { key, state: 'fenced', details });
  await loadStore(runtime, scratch, load);
  await migratePlacement(runtime, scratch);
  await withSites(runtime, key, [scratch, placement], signal, async (sites) => {
    const [source, target] = sites as [Site, Site];
    const { origins, unmatched } = await matchTables(source, target);
    for (const [table, origin] of origins) checkColumns(carriedColumns(origin), table);
    for (const { name } of unmatched) load.noPlaceFor(name);
    await copyRows(source, target, origins);
  });
}
