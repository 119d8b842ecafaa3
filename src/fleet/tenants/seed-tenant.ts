import type { Module } from '../../modules/define-module.ts';
import type { ModuleSet } from '../../modules/module-set.ts';
import { isManaged } from '../../modules/module-traits.ts';
import { nextNumber } from '../../modules/next-number.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { isSwitchedOn, supportsPlacement } from '../../serving/tenant-modules.ts';
import type { FleetServices } from '../services.ts';

/** The modules whose seed has not yet run for this tenant. */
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

/**
 * Runs the tenant's pending seeds. Its placements must be migrated, and the caller holds its lock.
 */
export async function seedTenant(
  services: Pick<FleetServices, 'registry' | 'modules' | 'leases'>,
  tenant: TenantRecord,
): Promise<void> {
  const { registry, modules, leases } = services;
  const due = pendingSeeds(modules, tenant);
  if (due.length === 0) return;
  const served = leases.serve(tenant);
  for (const module of due) {
    await leases.use(served, { purpose: `seed of ${module.name}` }, (lease) =>
      lease.emFor(module, undefined).transactional(async (em) => {
        // The counter is incremented in the seed's own transaction. So the seed does not run twice,
        // even after a crash between its commit and the update of the registry.
        const first = (await nextNumber(em, `leasehold.seed.${module.name}`)) === 1;
        if (first) await module.seed?.({ em, tenant: served.view });
      }),
    );
  }
  await registry.tenants.update(tenant, {
    seeded: [...tenant.seeded, ...due.map(({ name }) => name)],
  });
}
