import type { ModuleSet } from '../../modules/module-set.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { detailsOf, isRestorable } from '../../storage/catalog/resident-record.ts';
import { commonDatabasePrefix, generatedPrefix } from '../../storage/generated-names.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import type { FleetServices } from '../services.ts';
import { findCopies } from './recovery/find-copies.ts';
import { refuseIfUnsearched } from './recovery/search-gaps.ts';

/** The private databases that a tenant has yet to get. */
export const missingStores = (modules: ModuleSet, tenant: TenantRecord): string[] =>
  modules.stores.filter((store) => !tenant.placements[store]);

/** Gives a tenant the private databases of modules that came after it. The caller holds its lock. */
export async function addStores(services: FleetServices, tenant: TenantRecord): Promise<void> {
  const { mode, server } = tenant.placements.main;
  for (const store of missingStores(services.modules, tenant)) {
    const common = commonDatabasePrefix(services.registry.deployment.id) + store;
    const mayHold = (database: string | null): boolean =>
      database === null || database === common || database.startsWith(generatedPrefix(tenant.id));
    // A registry that was restored may have lost one that the tenant has had.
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
      planPlacement(services.owner.addresses, tenant.id, store, {
        mode,
        server: server ?? undefined,
      });
    // A database of the tenant's own is recorded first, so that a crash cannot orphan it.
    if (planned.mode !== 'shared') await services.registry.tenants.place(tenant.key, [planned]);
    const placement = await services.registry.placements.add(planned);
    await preparePlacement(services, placement, {
      key: tenant.key,
      state: 'active',
      details: detailsOf(tenant, placement),
    });
    await services.registry.tenants.place(tenant.key, [placement]);
  }
}
