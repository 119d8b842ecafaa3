import { IsolationLevel } from '@mikro-orm/core';
import type { Module } from '../../modules/define-module.ts';
import type { ModuleSet } from '../../modules/module-set.ts';
import { isManaged } from '../../modules/module-traits.ts';
import { nextNumber } from '../../modules/next-number.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { untilAborted } from '../../scheduling/until-aborted.ts';
import { isSwitchedOn, supportsPlacement } from '../../serving/tenant-modules.ts';
import type { FleetServices } from '../services.ts';

/** Under a default of serializable, the seeds of tenants that share tables would collide. */
const SEED_TRANSACTION = { isolationLevel: IsolationLevel.READ_COMMITTED };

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
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules' | 'leases'>,
  tenant: TenantRecord,
): Promise<void> {
  const { registry, modules, leases } = services;
  const due = pendingSeeds(modules, tenant);
  if (due.length === 0) return;
  const served = leases.serve(tenant);
  const { signal } = services.owner;
  for (const module of due) {
    await leases.use(served, { purpose: `seed of ${module.name}`, signal }, (lease) => {
      const seeding = lease.emFor(module, undefined).transactional(async (em) => {
        // The counter is incremented in the seed's own transaction. So the seed does not run twice,
        // even after a crash between its commit and the update of the registry.
        const first = (await nextNumber(em, `leasehold.seed.${module.name}`)) === 1;
        if (!first) return;
        await lease.inContext(module, undefined, () => module.seed?.({ em, tenant: served.view }));
      }, SEED_TRANSACTION);
      // A seed that never settles must not keep its operation from being cancelled.
      return untilAborted(signal, seeding);
    });
  }
  await registry.tenants.update(tenant, {
    seeded: [...tenant.seeded, ...due.map(({ name }) => name)],
  });
}
