import { isDeepStrictEqual } from 'node:util';
import { LeaseholdError } from '../../errors.ts';
import type { History } from '../../modules/module-set.ts';
import { attachRemedy, isMissingDatabase } from '../../postgres/database-errors.ts';
import type { TenantRecord } from '../../tenants/records.ts';
import { isAsMigrated } from '../migrated-shape.ts';
import type { Site } from '../move/site.ts';
import { withSites } from '../move/with-sites.ts';
import { residencyIn } from '../residents.ts';
import type { Runtime } from '../runtime.ts';
import { compareWithMigrations } from './compare-with-migrations.ts';
import { withoutHandMade, type Provenance } from './hand-made.ts';

interface Comparison {
  history: History;
  provenance: Provenance;
}

/**
 * Lends a site for each of the tenant's stores, with only the tables and columns that migrations
 * have made. `extras` names the tenant's other data.
 */
export async function withMigratedSites<T>(
  runtime: Runtime,
  tenant: TenantRecord,
  work: (sites: Site[], extras: string[]) => Promise<T>,
): Promise<T> {
  const { id, key } = tenant;
  const { main, ...others } = tenant.placements;
  const placements = [main, ...Object.values(others)];
  const comparisons = new Map<string, Comparison>();
  const elsewhere = (): LeaseholdError =>
    new LeaseholdError(
      'CONFLICT',
      `Tenant ${id} does not live where the registry says. ${attachRemedy(id)}`,
    );

  const provenanceOf = async (site: Site): Promise<Provenance | undefined> => {
    const { client, placement, schema, history } = site;
    if ((await residencyIn(client, placement, key))?.state !== 'active') throw elsewhere();
    if (await isAsMigrated(client, schema)) return 'all';
    const comparison = comparisons.get(placement.id);
    return isDeepStrictEqual(comparison?.history, history) ? comparison?.provenance : undefined;
  };
  const attempt = async (whole: Site[]): Promise<{ result: T } | { toCompare: Site }> => {
    const sites: Site[] = [];
    const extras: string[] = [];
    for (const site of whole) {
      const provenance = await provenanceOf(site);
      if (!provenance) return { toCompare: site };
      const part = await withoutHandMade(runtime, site, provenance);
      sites.push(part.site);
      extras.push(...part.extras);
    }
    return { result: await work(sites, extras) };
  };

  for (;;) {
    const outcome = await withSites(runtime, key, placements, runtime.signal, attempt).catch(
      (error: unknown) => {
        throw isMissingDatabase(error) ? elsewhere() : error;
      },
    );
    if ('result' in outcome) return outcome.result;
    // The connections are given back first, since the comparison needs some of the same budget.
    const { placement, history } = outcome.toCompare;
    const migrated = await compareWithMigrations(runtime, key, placement, history);
    comparisons.set(placement.id, { history, provenance: migrated ?? 'unknown' });
  }
}
