import type { TenantInput } from '../../config/tenant-input.ts';
import { LeaseholdError, messageOf } from '../../errors.ts';
import { refuseIfOperationOpen, TENANT_LOCK_WAIT_MS } from '../../operations/exclusion.ts';
import { tenantLock } from '../../registry/locks.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { detailsOf } from '../../storage/catalog/resident-record.ts';
import { locateUnmanaged } from '../../storage/locate-unmanaged.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import { removeStorage } from '../../storage/remove/remove-storage.ts';
import type { FleetServices } from '../services.ts';
import { planTenant } from './plan-tenant.ts';
import { provisioningFailed } from './provisioning-failed.ts';
import { closeReplaced } from './recovery/close-replaced.ts';
import { recoverRegistration } from './recovery/recover-registration.ts';
import { refuseIfLost } from './recovery/refuse-if-lost.ts';
import { seedTenant } from './seed-tenant.ts';
import {
  fenceIfUnserved,
  firstManagedPlacement,
  markStorageServed,
} from './registration-outcome.ts';

export interface RegisterOptions {
  /** Whether the input came from a file. */
  trusted: boolean;
  /** Fills the new storage before the tenant serves. By default, the modules' seeds do. */
  fill?: (tenant: TenantRecord) => Promise<void>;
  /** The id of the import that this is part of. */
  operation?: string;
}

/**
 * Creates a tenant and its storage. It is recorded as `provisioning` first and serves last, so
 * what a failed or killed attempt leaves is known, never served, and cleared by the next.
 */
export async function registerTenant(
  services: FleetServices,
  input: TenantInput,
  { trusted, fill = (tenant) => seedTenant(services, tenant), operation }: RegisterOptions,
): Promise<TenantRecord> {
  const { registry } = services;
  const planned = planTenant(services, input, trusted);
  const reload = async (): Promise<TenantRecord> =>
    (await registry.tenants.byKey(planned.key)) as TenantRecord;
  return registry.locks.hold(tenantLock(input.id), TENANT_LOCK_WAIT_MS, async (signal) => {
    const earlier = await registry.tenants.holderOfId(input.id);
    if (earlier && !(await discardIfUnfinished(services, earlier, operation)))
      throw new LeaseholdError('TENANT_EXISTS', `Tenant ${earlier.id} exists already.`);
    const { server, managed } = planned.placements.main;
    if (managed) {
      await refuseIfLost(services, input.id, server).catch((error: unknown) => {
        throw provisioningFailed(input.id, error);
      });
    }
    await registry.tenants.insert(planned);
    let markedServed = false;
    try {
      for (const placement of Object.values((await reload()).placements)) {
        const details = detailsOf(planned, placement, { unserved: true, operation });
        if (placement.managed)
          await preparePlacement(services, placement, {
            key: planned.key,
            state: 'active',
            details,
          });
        else
          await registry.placements.update(placement.id, {
            location: await locateUnmanaged(services, placement),
          });
      }
      await fill(await reload());
      await closeReplaced(services, planned.key);
      signal.throwIfAborted();
      await markStorageServed(services.owner, await reload());
      markedServed = true;
      await services.registry.tenants.activate(planned.key);
      return await reload();
    } catch (error) {
      const tenant = await reload().catch(() => undefined);
      if (tenant && !markedServed && !signal.aborted && !services.owner.signal?.aborted)
        await discardRegistration(services, tenant);
      throw provisioningFailed(input.id, error);
    }
  });
}

/** Clears an unfinished registration away. False if the tenant exists, or turns out to have served. */
async function discardIfUnfinished(
  services: FleetServices,
  earlier: TenantRecord,
  operation: string | undefined,
): Promise<boolean> {
  if (earlier.status !== 'provisioning') return false;
  try {
    if (!(await fenceIfUnserved(services.owner, earlier))) {
      // Only an import can tell whether it has loaded all its rows.
      if (!operation) await refuseIfOperationOpen(services.registry, earlier.id);
      if (await recoverRegistration(services, earlier)) return false;
    }
  } catch (error) {
    // A connection string that does not work must not keep the right one from being given.
    const unreachable = error instanceof LeaseholdError && error.code === 'TENANT_UNAVAILABLE';
    if (!unreachable || !firstManagedPlacement(earlier)?.connection) throw error;
  }
  await discardRegistration(services, earlier);
  return true;
}

/**
 * Does nothing if the tenant has been activated after all. Storage that cannot be reached now, or
 * may have served, is left for `leasehold doctor` to report.
 */
async function discardRegistration(
  services: Pick<FleetServices, 'owner' | 'registry' | 'log'>,
  tenant: TenantRecord,
): Promise<void> {
  if (!(await services.registry.tenants.withdraw(tenant.key))) return;
  for (const placement of Object.values(tenant.placements)) {
    await removeStorage(services, placement, tenant.key, { because: 'unserved' }).catch(
      (error: unknown) => {
        services.log.warn(
          { tenant: tenant.id, cause: messageOf(error) },
          'could not clear a failed registration',
        );
      },
    );
  }
  // An operation that was stopped has removed nothing, and its next attempt must know of it all.
  services.owner.signal?.throwIfAborted();
  await services.registry.tenants.forgetStorage(tenant);
}
