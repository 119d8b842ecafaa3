import type { Module } from '../../modules/define-module.ts';
import { nextNumber } from '../../modules/next-number.ts';
import { isManaged } from '../../modules/module-set.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { fits, isSwitchedOn, ServedTenant } from '../../serving/served-tenant.ts';
import {
  commonDatabasePrefix,
  generatedPrefix,
  planPlacement,
} from '../../storage/plan-placement.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import { findCopies, refuseGaps } from './recovery/find-copies.ts';
import { detailsOf, isRestorable } from '../../storage/catalog/residents.ts';
import type { Runtime } from '../../runtime.ts';

/** The seeds that a tenant has yet to get. */
export function pendingSeeds({ modules }: Runtime, tenant: TenantRecord): Module[] {
  return modules.all.filter(
    (module) =>
      module.seed &&
      isManaged(module) &&
      isSwitchedOn(module, tenant) &&
      fits(module, tenant) &&
      !tenant.seeded.includes(module.name),
  );
}

/** The private databases that a tenant has yet to get. */
export const missingStores = ({ modules }: Runtime, tenant: TenantRecord): string[] =>
  modules.stores.filter((store) => !tenant.placements[store]);

/** Gives a tenant the private databases of modules that came after it. The caller holds its lock. */
export async function addStores(runtime: Runtime, tenant: TenantRecord): Promise<void> {
  const { mode, server } = tenant.placements.main;
  for (const store of missingStores(runtime, tenant)) {
    const common = commonDatabasePrefix(runtime.registry.deployment.id) + store;
    const mayHold = (database: string | null): boolean =>
      database === null || database === common || database.startsWith(generatedPrefix(tenant.id));
    // A registry that was restored may have lost one that the tenant has had.
    const { copies, unsearched } = await findCopies(
      runtime,
      { key: tenant.key, accepts: isRestorable },
      { servers: server ? [server] : undefined, namedFor: tenant.id },
    );
    const lost = copies.find(({ placement }) => placement.store === store);
    if (!lost)
      refuseGaps(
        tenant.id,
        unsearched.filter(({ database }) => mayHold(database)),
      );
    const planned =
      lost?.placement ??
      planPlacement(runtime, tenant.id, store, { mode, server: server ?? undefined });
    // A database of the tenant's own is recorded first, so that a crash cannot orphan it.
    if (planned.mode !== 'shared') await runtime.registry.place(tenant.key, [planned]);
    const placement = await runtime.registry.addPlacement(planned);
    await preparePlacement(runtime, placement, {
      key: tenant.key,
      state: 'active',
      details: detailsOf(tenant, placement),
    });
    await runtime.registry.place(tenant.key, [placement]);
  }
}

/** Runs the seeds that are due, on placements that are up to date. The caller holds the lock. */
export async function seedTenant(runtime: Runtime, tenant: TenantRecord): Promise<void> {
  const due = pendingSeeds(runtime, tenant);
  if (due.length === 0) return;
  const served = new ServedTenant(tenant, runtime.settings.limits, runtime.routes);
  for (const module of due) {
    await runtime.leases.use(served, { purpose: `seed of ${module.name}` }, (lease) =>
      lease.emFor(module, undefined).transactional(async (em) => {
        // Counted in the seed's own transaction, so that a crash before the registry hears of it
        // does not run it twice.
        const first = (await nextNumber(em, `leasehold.seed.${module.name}`)) === 1;
        if (first) await module.seed?.({ em, tenant: served.view });
      }),
    );
  }
  await runtime.registry.update(tenant, {
    seeded: [...tenant.seeded, ...due.map(({ name }) => name)],
  });
}
