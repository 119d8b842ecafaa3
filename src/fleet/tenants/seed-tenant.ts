import type { Module } from '../../modules/define-module.ts';
import type { ModuleSet } from '../../modules/module-set.ts';
import { isManaged } from '../../modules/module-traits.ts';
import { nextNumber } from '../../modules/next-number.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { isSwitchedOn, supportsPlacement } from '../../serving/tenant-modules.ts';
import type { FleetServices } from '../services.ts';

/** The seeds that a tenant has yet to get. */
export function pendingSeeds(modules: ModuleSet, tenant: TenantRecord): Module[] {
  return modules.all.filter(
    (module) =>
      module.seed &&
      isManaged(module) &&
      isSwitchedOn(module, tenant) &&
      supportsPlacement(module, tenant) &&
      !tenant.seeded.includes(module.name),
  );
}

/** Runs the seeds that are due, on placements that are up to date. The caller holds the lock. */
export async function seedTenant(
  services: Pick<FleetServices, 'registry' | 'modules' | 'leases'>,
  tenant: TenantRecord,
): Promise<void> {
  const due = pendingSeeds(services.modules, tenant);
  if (due.length === 0) return;
  const served = services.leases.serve(tenant);
  for (const module of due) {
    await services.leases.use(served, { purpose: `seed of ${module.name}` }, (lease) =>
      lease.emFor(module, undefined).transactional(async (em) => {
        // Counted in the seed's own transaction, so that a crash before the registry hears of it
        // does not run it twice.
        const first = (await nextNumber(em, `leasehold.seed.${module.name}`)) === 1;
        if (first) await module.seed?.({ em, tenant: served.view });
      }),
    );
  }
  await services.registry.tenants.update(tenant, {
    seeded: [...tenant.seeded, ...due.map(({ name }) => name)],
  });
}
