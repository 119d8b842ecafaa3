import type { Runtime } from '../runtime.ts';
import { inParallel } from '../scheduling/in-parallel.ts';
import { changingTenantKeys } from './changing-tenant-keys.ts';
import { checkAdoptedTables } from './check-adopted-tables.ts';
import { checkBudgets, type ConnectionLimit } from './check-budgets.ts';
import { checkLeftovers } from './check-leftovers.ts';
import { checkPendingMigrations } from './check-pending-migrations.ts';
import type { TentativeFinding } from './check-placement.ts';
import { checkServer } from './check-server.ts';
import { DatabaseChecker } from './database-checker.ts';
import {
  takeInventory,
  tenantIdsOf,
  type InspectedDatabase,
  type InspectedPlacement,
} from './inventory.ts';
import { OrphanFinder } from './orphan-finder.ts';
import { registryName } from './registry-wording.ts';
import type { Report } from './report.ts';
import { searchOtherDatabases } from './search-other-databases.ts';

/**
 * A database's placements are checked in batches, so that one database with many schemas is also
 * checked in parallel, and no transaction lasts long.
 */
const PLACEMENTS_PER_BATCH = 100;

/**
 * Runs every check that needs the registry, with at most `concurrency` connections to the servers.
 */
export async function checkFleet(
  runtime: Runtime,
  concurrency: number,
  report: Report,
): Promise<void> {
  const { settings, registry, modules, addresses } = runtime;
  if (registry.listener.instance) {
    report.addNote({
      check: 'registry',
      where: registryName(settings),
      problem:
        'The registry is reached through a connection pooler, so instances poll it for changes and take longer to notice that one of them has died.',
      remedy: 'None is needed. To avoid both delays, give the direct address as "controlUrl".',
    });
  }
  const inventory = await takeInventory(runtime, report);
  const databasesByServer = Map.groupBy(inventory.databases, ({ server }) => server);
  // By the server's name. The value is undefined for a server that is down.
  const connectionLimits = new Map<string, ConnectionLimit[] | undefined>();
  await inParallel(Object.keys(settings.servers), concurrency, async (name) => {
    const tenants = tenantIdsOf(
      (databasesByServer.get(name) ?? []).flatMap(({ placements }) => placements),
    );
    const deployment = { modules, commonLogin: addresses.commonLogin };
    connectionLimits.set(name, await checkServer(runtime, name, tenants, report, deployment));
  });

  const orphans = new OrphanFinder(registry.deployment.id, runtime);
  const checker = new DatabaseChecker(runtime, report, orphans);
  const reachable = inventory.databases.filter(
    (database) => !database.configured || connectionLimits.get(database.server),
  );
  await inParallel(batchesOf(reachable), concurrency, ([database, placements]) =>
    checker.check(database, placements),
  );
  const serversUp = Object.keys(settings.servers).filter((name) => connectionLimits.get(name));
  for (const name of serversUp) {
    const alreadyRead = new Set(
      databasesByServer
        .get(name)
        ?.filter(hasManagedPlacement)
        .map(({ owner }) => owner.database),
    );
    await searchOtherDatabases(runtime, name, alreadyRead, { orphans, concurrency, report });
  }
  report.checked.servers += checker.connectionLimits.size;

  await checkAdoptedTables(runtime, inventory, serversUp, report);

  const changingKeys = await changingTenantKeys(runtime, inventory);
  reportTentativeFindings(checker.tentativeFindings, changingKeys, report);
  await orphans.report(inventory.tenants, changingKeys, report);
  checkLeftovers(inventory, changingKeys, report);
  const configured = serversUp.flatMap((name) => connectionLimits.get(name) ?? []);
  await checkBudgets(runtime, [...configured, ...checker.connectionLimits.values()], report);
  await checkPendingMigrations(runtime, inventory.idsWithoutAddress, report);
}

/** Findings about tenants that were changing during the checks are dropped, or become notes. */
function reportTentativeFindings(
  findings: readonly TentativeFinding[],
  changingKeys: ReadonlySet<string>,
  report: Report,
): void {
  for (const { tenants, remedyIfChanging, ...finding } of findings) {
    const stable = tenants.filter(({ key }) => !changingKeys.has(key)).map(({ id }) => id);
    if (stable.length > 0 || tenants.length === 0)
      report.addFinding({ ...finding, tenants: stable });
    const changing = tenants.filter(({ key }) => changingKeys.has(key)).map(({ id }) => id);
    if (remedyIfChanging && changing.length > 0)
      report.addNote({ ...finding, remedy: remedyIfChanging, tenants: changing });
  }
}

const hasManagedPlacement = ({ placements }: InspectedDatabase): boolean =>
  placements.some(({ placement }) => placement.managed);

function* batchesOf(
  databases: readonly InspectedDatabase[],
): Generator<[InspectedDatabase, InspectedPlacement[]]> {
  for (const database of databases) {
    for (let from = 0; from < database.placements.length; from += PLACEMENTS_PER_BATCH)
      yield [database, database.placements.slice(from, from + PLACEMENTS_PER_BATCH)];
  }
}
