import { MAIN_STORE } from '../contexts/model.ts';
import { holdSharedTablesLock } from '../operations/exclusion.ts';
import { inTransaction } from '../postgres/in-transaction.ts';
import type { Placement } from '../registry/records.ts';
import { claimSchema } from './catalog/claim-schema.ts';
import type { ResidentDetails } from './catalog/resident-record.ts';
import { addResident } from './catalog/residents.ts';
import { lockCatalog, upgradeCatalog } from './catalog/upgrade-catalog.ts';
import { createDatabase, type DatabaseProperties } from './create-database.ts';
import {
  isOutdated,
  migratePlacement,
  type MigratePlacementOptions,
} from './migrate/migrate-placement.ts';
import type { StorageServices } from './services.ts';

export interface NewResident {
  key: string;
  state: 'active' | 'fenced';
  details: ResidentDetails;
}

export interface PrepareOptions extends Pick<MigratePlacementOptions, 'upTo'> {
  /** The locale and settings for a new database of the tenant's own. */
  like?: DatabaseProperties;
}

/**
 * For a managed placement that is in the registry: creates the database and schema if needed, adds
 * the resident and runs the migrations. Every step is safe to repeat after a crash.
 */
export async function preparePlacement(
  services: StorageServices,
  placement: Placement,
  resident: NewResident,
  { like, upTo }: PrepareOptions = {},
): Promise<void> {
  if (!isOutdated(services, placement)) {
    return services.owner.withDatabase(placement, async (client) => {
      await upgradeCatalog(client);
      await inTransaction(client, () => addResident(client, placement, resident));
    });
  }
  const ownDatabase = placement.created && placement.mode === 'database';
  if (ownDatabase || placement.store !== MAIN_STORE)
    await createDatabase(services, placement, ownDatabase ? like : undefined);
  await services.owner.withDatabase(placement, (client) =>
    inTransaction(client, async () => {
      await lockCatalog(client);
      await claimSchema(client, placement, services.registry.deployment.id, resident.key);
      await addResident(client, placement, resident);
    }),
  );
  const migrate = (): Promise<unknown> => migratePlacement(services, placement, { upTo });
  const inUse = placement.mode === 'shared' && placement.login !== null;
  if (inUse) await holdSharedTablesLock(services.registry, placement, migrate, resident.key);
  else await migrate();
}
