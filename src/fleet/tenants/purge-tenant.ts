import { LeaseholdError } from '../../errors.ts';
import type { Job } from '../../operations/job.ts';
import type { Operation } from '../../registry/operations/operation.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { notePurgedImport } from '../../storage/catalog/purged-imports.ts';
import type { RemovalReason } from '../../storage/remove/removal-reason.ts';
import { removeStorage } from '../../storage/remove/remove-storage.ts';
import { purgeMoveLeftovers } from '../move/clean-up-attempt.ts';
import type { FleetServices } from '../services.ts';
import { checkPurge } from './recovery/check-purge.ts';
import { noSuchTenant } from './require-tenant.ts';

/**
 * Queues the end of a tenant and the removal of its data. While no tenant has the id, it removes
 * what earlier ones of that id have left.
 */
export async function submitPurge(
  services: Pick<FleetServices, 'registry' | 'operations'>,
  id: string,
): Promise<Operation> {
  const all = await services.registry.tenants.withStorage(id);
  if (all.length === 0) throw noSuchTenant(id);
  const undeleted = all.filter(({ status }) => status !== 'deleted');
  // By key, so that a purge that is resumed late cannot meet a new tenant of the same id.
  const keys = (undeleted.length > 0 ? undeleted : all).map(({ key }) => key);
  return services.operations.submit({ kind: 'purge', tenant: id, input: {}, hidden: { keys } });
}

/** The work of a purge, which can be repeated. The caller holds the tenant's lock. */
export async function purgeTenant(
  services: FleetServices,
  keys: readonly string[],
  askedAt: string,
  job: Job<unknown>,
): Promise<object> {
  const { registry } = services;
  const removal: RemovalReason = { because: 'purged', askedAt };
  const tenants = await registry.tenants.byKeys(keys);
  const progress = { phase: 'purge', done: 0, total: tenants.flatMap(placementsOf).length };
  for (const tenant of tenants) {
    const outage = await checkPurge(services, tenant, removal).catch((error: unknown) => {
      if (error instanceof LeaseholdError && error.code === 'TENANT_UNAVAILABLE') return error;
      throw error;
    });
    if (tenant.status !== 'deleted' && !(await services.registry.tenants.withdraw(tenant.key)))
      await registry.tenants.update(tenant, { status: 'deleted' });
    // A tenant whose storage is out of reach is ended all the same. A later purge removes its data.
    if (outage) throw outage;
    await notePurgedImport(services.owner, tenant);
    // A move may have left a copy that it could not remove.
    await purgeMoveLeftovers(services, tenant.key);
    for (const placement of placementsOf((await registry.tenants.byKey(tenant.key)) ?? tenant)) {
      job.progress(progress);
      if (!(await removeStorage(services, placement, tenant.key, removal))) {
        const message = `${placement.database ?? placement.schema} is kept: it does not list tenant ${tenant.id} as a resident to purge, and has tables. Drop it yourself if it is not wanted.`;
        throw new LeaseholdError('CONFLICT', message);
      }
      progress.done++;
    }
    await registry.tenants.forgetStorage(tenant);
  }
  job.progress(progress);
  return { placements: progress.total };
}

const placementsOf = (tenant: TenantRecord): Placement[] => Object.values(tenant.placements ?? {});
