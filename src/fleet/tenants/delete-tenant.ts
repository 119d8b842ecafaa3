import { LeaseholdError } from '../../errors.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { noSuchTenant } from './change-tenant.ts';
import { holdTenant } from '../exclusion.ts';
import { settleMoves } from '../move/settle-move.ts';
import type { Job } from '../../operations/job.ts';
import type { Operation } from '../../registry/operations/operation.ts';
import { checkPurge } from './recovery/check-purge.ts';
import { notePurgedImport } from '../../storage/catalog/purged-imports.ts';
import { removeStorage, type Removal } from '../../storage/remove/remove-storage.ts';
import type { Runtime } from '../../runtime.ts';
import { withdraw } from './settle-registration.ts';

/** Ends a tenant, and frees its id and aliases. Its data is kept. */
export function deleteTenant(runtime: Runtime, id: string): Promise<void> {
  const { registry } = runtime;
  return holdTenant(runtime, id, async () => {
    const [tenant] = await registry.select(`t.id = $1 and t.status in ('active', 'suspended')`, [
      id,
    ]);
    if (!tenant) throw noSuchTenant(id);
    await registry.update(tenant, { status: 'deleted' });
  });
}

/**
 * Queues the end of a tenant and the removal of its data. While no tenant has the id, it removes
 * what earlier ones of that id have left.
 */
export async function submitPurge(runtime: Runtime, id: string): Promise<Operation> {
  const all = await runtime.registry.select(
    't.id = $1 and exists (select from leasehold.tenancies where tenant = t.key)',
    [id],
  );
  if (all.length === 0) throw noSuchTenant(id);
  const living = all.filter(({ status }) => status !== 'deleted');
  // By key, so that a purge that is resumed late cannot meet a new tenant of the same id.
  const keys = (living.length > 0 ? living : all).map(({ key }) => key);
  return runtime.operations.submit({ kind: 'purge', tenant: id, input: {}, hidden: { keys } });
}

/** The work of a purge, which can be repeated. The caller holds the tenant's lock. */
export async function purgeTenant(
  runtime: Runtime,
  keys: readonly string[],
  askedAt: string,
  job: Job<unknown>,
): Promise<object> {
  const { registry } = runtime;
  const removal: Removal = { because: 'purged', askedAt };
  const tenants = await registry.select('t.key = any($1)', [keys]);
  const progress = { phase: 'purge', done: 0, total: tenants.flatMap(placementsOf).length };
  for (const tenant of tenants) {
    const outage = await checkPurge(runtime, tenant, removal).catch((error: unknown) => {
      if (error instanceof LeaseholdError && error.code === 'TENANT_UNAVAILABLE') return error;
      throw error;
    });
    if (tenant.status !== 'deleted' && !(await withdraw(runtime, tenant.key)))
      await registry.update(tenant, { status: 'deleted' });
    // A tenant whose storage is out of reach is ended all the same. A later purge removes its data.
    if (outage) throw outage;
    await notePurgedImport(runtime, tenant);
    // A move may have left a copy that it could not remove.
    await settleMoves(runtime, tenant.key);
    for (const placement of placementsOf((await registry.byKey(tenant.key)) ?? tenant)) {
      job.progress(progress);
      if (!(await removeStorage(runtime, placement, tenant.key, removal))) {
        const message = `${placement.database ?? placement.schema} is kept: it does not list tenant ${tenant.id} as a resident to purge, and has tables. Drop it yourself if it is not wanted.`;
        throw new LeaseholdError('CONFLICT', message);
      }
      progress.done++;
    }
    await registry.forgetStorage(tenant);
  }
  job.progress(progress);
  return { placements: progress.total };
}

const placementsOf = (tenant: TenantRecord): Placement[] => Object.values(tenant.placements ?? {});
