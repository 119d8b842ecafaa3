import type { Placement } from '../../registry/records.ts';
import type { Registry } from '../../registry/registry.ts';
import { maintainPlacement } from '../maintain-placement.ts';
import { DEFAULT_LOCK_TIMEOUT_MS } from '../migrate/lock-timeout.ts';
import { acquireMigrationLock } from '../migrate/migration-lock.ts';
import type { StorageServices } from '../services.ts';
import { updateSearchViews, type SearchViewScope } from './update-search-views.ts';

const LOCK_WAIT_MS = 1000;

/** A table that holds one tenant's rows gives up nothing for a search view, so it needs no consent. */
export async function searchViewScope(
  registry: Registry,
  { mode }: Placement,
): Promise<SearchViewScope> {
  if (await registry.hasOldInstances()) return 'none';
  return mode === 'shared' ? 'allowed' : 'needed';
}

/**
 * What to record as a placement's `views`. `hasViews` is null if the update has failed. The views
 * then count as still to be made, or as still there if they were to be removed.
 */
export function viewsAfter(scope: SearchViewScope, hasViews: boolean | null): boolean | null {
  if (scope !== 'none') return hasViews;
  return hasViews === null ? true : null;
}

/** Brings a placement's search views up to date without migrating it, and tells the instances. */
export async function refreshSearchViews(
  { owner, registry }: Pick<StorageServices, 'owner' | 'registry'>,
  placement: Placement,
): Promise<void> {
  const schema = placement.schema ?? '';
  const scope = await searchViewScope(registry, placement);
  const hasViews = await owner.withExistingDatabase(placement, async (client) => {
    await acquireMigrationLock(client, schema, LOCK_WAIT_MS);
    const { user: login } = await owner.addresses.resolveLogin(placement);
    // Ignored if the storage is missing, which `doctor` reports.
    const { rowCount } = await client.query('select from pg_namespace where nspname = $1', [
      schema,
    ]);
    if (!rowCount) return false;
    await maintainPlacement(client, schema, login, []);
    return updateSearchViews(client, {
      schema,
      login,
      scope,
      lockTimeoutMs: DEFAULT_LOCK_TIMEOUT_MS,
    });
  });
  await registry.placements.update(placement.id, { views: viewsAfter(scope, !!hasViews) });
}
