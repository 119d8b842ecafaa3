import type { ModuleSet } from '../../modules/module-set.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { detailsOf, isRestorable } from '../../storage/catalog/resident-record.ts';
import { commonDatabasePrefix, generatedPrefix } from '../../storage/generated-names.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import type { FleetServices } from '../services.ts';
import { findCopies } from './recovery/find-copies.ts';
import { refuseIfUnsearched } from './recovery/search-gaps.ts';

/** The stores of loaded modules for which the tenant has no placement yet. */
export const missingStores = (modules: ModuleSet, tenant: TenantRecord): string[] =>
  modules.stores.filter((store) => !tenant.placements[store]);

/**
 * Creates the private databases of modules that were added after the tenant was registered. The
 * caller holds the tenant's lock.
 */
export async function addStores(services: FleetServices, tenant: TenantRecord): Promise<void> {
  const { owner, registry, modules } = services;
  const { mode, server } = tenant.placements.main;
  for (const store of missingStores(modules, tenant)) {
    const common = commonDatabasePrefix(registry.deployment.id) + store;
    const mayHold = (database: string | null): boolean =>
      database === null || database === common || database.startsWith(generatedPrefix(tenant.id));
    // The tenant may already have this database, if the registry was restored to a time before it
    // was created. It is then reused.
    const { copies, unsearched } = await findCopies(
      services,
      { key: tenant.key, accepts: isRestorable },
      { servers: server ? [server] : undefined, namedFor: tenant.id },
    );
    const lost = copies.find(({ placement }) => placement.store === store);
    if (!lost)
      refuseIfUnsearched(
        tenant.id,
        unsearched.filter(({ database }) => mayHold(database)),
      );
    const planned =
      lost?.placement ??
      planPlacement(owner.addresses, tenant.id, store, {
        mode,
        server: server ?? undefined,
      });
    // A database of the tenant's own is recorded before it is created, so that a crash cannot
    // orphan it.
    if (planned.mode !== 'shared') await registry.tenants.place(tenant.key, [planned]);
    const placement = await registry.placements.add(planned);
    await preparePlacement(services, placement, {
      key: tenant.key,
      state: 'active',
      details: detailsOf(tenant, placement),
    });
    await registry.tenants.place(tenant.key, [placement]);
  }
}
