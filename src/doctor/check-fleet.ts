import { inParallel } from '../scheduling/in-parallel.ts';
import type { Runtime } from '../runtime.ts';
import { checkBudgets, type Demand } from './check-budgets.ts';
import { checkLeftovers } from './check-leftovers.ts';
import { checkMigrations } from './check-migrations.ts';
import { registryName } from './check-registry.ts';
import { checkServer } from './check-servers.ts';
import { SiteChecks } from './check-sites.ts';
import { Orphans } from './orphans.ts';
import type { Report } from './report.ts';
import { searchServer } from './search-server.ts';
import { idsOf, survey, unsettledSince, type Home, type InspectedDatabase } from './survey.ts';

/** So that the schemas of one database are shared out too, and no transaction lasts long. */
const PLACEMENTS_PER_VISIT = 100;

/** Every check that needs the registry. It holds at most `concurrency` connections to the servers. */
export async function checkFleet(
  runtime: Runtime,
  concurrency: number,
  report: Report,
): Promise<void> {
  const { settings, registry } = runtime;
  if (runtime.registry.listener.instance) {
    report.note({
      check: 'registry',
      where: registryName(settings),
      problem:
        'The registry is reached through a connection pooler, so instances poll it for changes and take longer to notice that one of them has died.',
      remedy: 'Nothing. To avoid both, give the direct address as "controlUrl".',
    });
  }
  const before = await survey(runtime, report);
  const sitesByServer = Map.groupBy(before.sites, ({ server }) => server);
  const demands = new Map<string, Demand[] | undefined>();
  await inParallel(Object.keys(settings.servers), concurrency, async (name) => {
    const tenants = idsOf((sitesByServer.get(name) ?? []).flatMap(({ homes }) => homes));
    demands.set(name, await checkServer(settings, name, tenants, report));
  });

  const orphans = new Orphans(registry.deployment.id, settings.servers);
  const checks = new SiteChecks(runtime, report, orphans);
  const reachable = before.sites.filter((site) => !site.configured || demands.get(site.server));
  await inParallel(visitsTo(reachable), concurrency, ([site, homes]) => checks.visit(site, homes));
  const names = Object.keys(settings.servers).filter((name) => demands.get(name));
  for (const name of names) {
    const visited = new Set(
      sitesByServer
        .get(name)
        ?.filter(isManaged)
        .map((s) => s.owner.database),
    );
    await searchServer(runtime, name, visited, { orphans, concurrency, report });
  }
  report.checked.servers += checks.demands.size;

  const unsettled = await unsettledSince(runtime, before);
  for (const { tenants, remedyIfBusy, ...finding } of checks.suspicions) {
    const settled = tenants.filter(({ key }) => !unsettled.has(key)).map(({ id }) => id);
    if (settled.length > 0 || tenants.length === 0) report.find({ ...finding, tenants: settled });
    const busy = tenants.filter(({ key }) => unsettled.has(key)).map(({ id }) => id);
    if (remedyIfBusy && busy.length > 0)
      report.note({ ...finding, remedy: remedyIfBusy, tenants: busy });
  }
  orphans.report(before.tenants, unsettled, report);
  checkLeftovers(before, unsettled, report);
  const configured = names.flatMap((name) => demands.get(name) ?? []);
  await checkBudgets(runtime, [...configured, ...checks.demands.values()], report);
  await checkMigrations(runtime, before.unlocated, report);
}

const isManaged = ({ homes }: InspectedDatabase): boolean =>
  homes.some(({ placement }) => placement.managed);

function* visitsTo(sites: readonly InspectedDatabase[]): Generator<[InspectedDatabase, Home[]]> {
  for (const site of sites) {
    for (let from = 0; from < site.homes.length; from += PLACEMENTS_PER_VISIT)
      yield [site, site.homes.slice(from, from + PLACEMENTS_PER_VISIT)];
  }
}
