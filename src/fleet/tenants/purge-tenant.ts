import { LeaseholdError } from '../../errors.ts';
import type { Job } from '../../operations/job.ts';
import { isUnavailable } from '../../postgres/database-errors.ts';
import type { Operation } from '../../registry/operations/operation.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { notePurgedImport } from '../../storage/catalog/purged-imports.ts';
import type { RemovalReason } from '../../storage/remove/removal-reason.ts';
import { removeStorage } from '../../storage/remove/remove-storage.ts';
import { refuseIfAdopted } from '../adoption/refuse-if-adopted.ts';
import { purgeAbandonedTargets, purgeMoveLeftovers } from '../move/clean-up-attempt.ts';
import type { FleetServices } from '../services.ts';
import { checkPurge } from './recovery/check-purge.ts';
import { noSuchTenant } from './require-tenant.ts';

/**
 * Queues a purge, which deletes the tenant and removes its data. If no current tenant has the id,
 * the purge removes the data of the deleted tenants that had it.
 */
export async function submitPurge(
  services: Pick<FleetServices, 'registry' | 'operations'>,
  id: string,
): Promise<Operation> {
  const all = await services.registry.tenants.withStorage(id);
  if (all.length === 0) throw noSuchTenant(id);
  const undeleted = all.filter(({ status }) => status !== 'deleted');
  // The operation stores keys, so that a purge that resumes late cannot remove a new tenant with
  // the same id.
  const chosen = undeleted.length > 0 ? undeleted : all;
  const keys = chosen.map(({ key }) => key);
  for (const tenant of chosen)
    if (tenant.status !== 'provisioning') refuseIfAdopted(tenant, 'purged');
  return services.operations.submit({ kind: 'purge', tenant: id, input: {}, hidden: { keys } });
}

/** The checkpoint of a purge. It is stored before the purge changes anything. */
export interface PurgeState {
  /** The key of the tenant that the purge deletes, unless it was deleted already. */
  deletes?: string;
}

/** Runs a purge operation, and is safe to repeat. The caller holds the tenant's lock. */
export async function purgeTenant(
  services: FleetServices,
  keys: readonly string[],
  askedAt: string,
  job: Pick<Job<PurgeState>, 'signal' | 'state' | 'checkpoint' | 'progress' | 'throwIfStopped'>,
): Promise<object> {
  const { owner, registry } = services;
  const removal: RemovalReason = { because: 'purged', askedAt };
  const tenants = await registry.tenants.byKeys(keys);
  const progress = { phase: 'purge', done: 0, total: tenants.flatMap(placementsOf).length };
  for (const tenant of tenants) {
    const outage = await checkPurge(services, tenant, removal).catch((error: unknown) => {
      if (isUnavailable(error)) return error;
      throw error;
    });
    if (!job.state)
      await job.checkpoint(tenant.status === 'deleted' ? {} : { deletes: tenant.key });
    job.signal.throwIfAborted();
    if (tenant.status !== 'deleted') {
      // Only a tenant whose registration is unfinished can be withdrawn.
      const withdrawn = await registry.tenants.withdraw(tenant.key);
      if (!withdrawn) await registry.tenants.update(tenant, { status: 'deleted' });
    }
    // A tenant whose storage is unreachable is still marked as deleted. A later purge removes its
    // data.
    if (outage) {
      await purgeAbandonedTargets(services, tenant.key);
      throw outage;
    }
    await notePurgedImport(owner, tenant);
    // A move may have left a copy that it could not remove.
    const unreachableCopy = await purgeMoveLeftovers(services, tenant.key);
    for (const placement of placementsOf((await registry.tenants.byKey(tenant.key)) ?? tenant)) {
      job.progress(progress);
      await job.throwIfStopped();
      if (!(await removeStorage(services, placement, tenant.key, removal))) {
        const message =
          `${placement.database ?? placement.schema} is kept: it has tables, and its ` +
          `catalog does not confirm that they belong to the purged tenant ${tenant.id}. ` +
          'Drop it yourself if it is not wanted.';
        throw new LeaseholdError('CONFLICT', message);
      }
      progress.done++;
    }
    if (unreachableCopy) {
      const message = `The data of tenant ${tenant.id} is removed, except for a copy that a move has left. ${unreachableCopy.message}`;
      throw new LeaseholdError('TENANT_UNAVAILABLE', message, { cause: unreachableCopy });
    }
    await registry.tenants.forgetStorage(tenant);
  }
  job.progress(progress);
  return { placements: progress.total };
}

const placementsOf = (tenant: TenantRecord): Placement[] => Object.values(tenant.placements ?? {});
