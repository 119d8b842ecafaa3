import { isDeepStrictEqual } from 'node:util';
import type { Placement } from '../../registry/records.ts';
import { readHistory } from '../catalog/placement-history.ts';
import { cancelOnDisconnect } from '../../postgres/cancel-on-disconnect.ts';
import { ensureLogin, renewPassword } from '../ensure-login.ts';
import { searchViewScope, viewsAfter } from '../search/refresh-search-views.ts';
import type { StorageServices } from '../services.ts';
import { migrateSchema, type MigrateSchemaOptions } from './migrate-schema.ts';
import { acquireMigrationLock, migrationLockWaitMs } from './migration-lock.ts';

export interface MigratePlacementOptions extends Pick<
  MigrateSchemaOptions,
  'lockTimeoutMs' | 'upTo'
> {
  /** Sets the login's password again, which a restore may have lost. */
  repair?: boolean;
  /** How long to wait for an export or another migration, before `SchemaInUseError` is thrown. */
  waitMs?: number;
}

/** Whether the registry shows that a placement needs `migratePlacement`. It opens no connection. */
export function isOutdated(
  { modules, owner }: Pick<StorageServices, 'owner' | 'modules'>,
  placement: Placement,
): boolean {
  const { managed, store, migrations, login } = placement;
  if (!managed) return false;
  return (
    modules.pending(store, migrations).length > 0 || login !== owner.addresses.login(placement).user
  );
}

/** Runs the migrations that a prepared placement lacks, and copies its history to the registry. */
export async function migratePlacement(
  services: Pick<StorageServices, 'owner' | 'registry' | 'modules'>,
  placement: Placement,
  { repair = false, waitMs, ...options }: MigratePlacementOptions = {},
): Promise<void> {
  const { modules } = services;
  const { addresses } = services.owner;
  const schema = placement.schema ?? '';
  const lockWaitMs = waitMs ?? migrationLockWaitMs(!!services.owner.signal);
  const searchViews = await searchViewScope(services.registry, placement);
  const { hasViews, history } = await services.owner.withDatabase(placement, async (client) => {
    await acquireMigrationLock(client, schema, lockWaitMs);
    await cancelOnDisconnect(client);
    const login = await addresses.resolveLogin(placement);
    await ensureLogin(client, login);
    if (repair) await renewPassword(client, login);
    const target = { ...options, schema, store: placement.store, login: login.user };
    const hasViews = await migrateSchema(client, modules, { ...target, searchViews });
    return { hasViews, history: await readHistory(client, schema) };
  });
  await copyToRegistry(services, placement, {
    migrations: history,
    login: addresses.login(placement).user,
    views: viewsAfter(searchViews, hasViews),
  });
  const endpoint = addresses.requestEndpoint(placement);
  endpoint.budget().resetBackoff(endpoint);
}

/**
 * Runs after the owner's connection is released, since a pooler may have no second one for the
 * registry. Another instance may migrate further meanwhile, so the history is read again
 * afterwards.
 */
async function copyToRegistry(
  services: Pick<StorageServices, 'owner' | 'registry'>,
  placement: Placement,
  change: Pick<Placement, 'migrations' | 'login' | 'views'>,
): Promise<void> {
  await services.registry.placements.update(placement.id, change);
  const now = await services.owner.withDatabase(placement, (client) =>
    readHistory(client, placement.schema ?? ''),
  );
  if (!isDeepStrictEqual(now, change.migrations))
    await copyToRegistry(services, placement, { ...change, migrations: now });
}
