import type { TenantInput } from '../../config/tenant-input.ts';
import { LeaseholdError, messageOf } from '../../errors.ts';
import { refuseIfOperationOpen, TENANT_LOCK_WAIT_MS } from '../../operations/exclusion.ts';
import { isUnavailable } from '../../postgres/database-errors.ts';
import { tenantLock } from '../../registry/locks.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { detailsOf } from '../../storage/catalog/resident-record.ts';
import { locateUnmanaged } from '../../storage/locate-unmanaged.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import { removeStorage } from '../../storage/remove/remove-storage.ts';
import { StorageInUseError } from '../../storage/remove/storage-in-use-error.ts';
import { resolveKey } from '../adoption/resolve-key.ts';
import type { FleetServices } from '../services.ts';
import { checkAhead } from './check-ahead.ts';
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
  /** Whether connection strings may name files and sockets. Always false for requests over HTTP. */
  trusted: boolean;
  /** Fills the new storage before the tenant serves. The default runs the modules' seeds. */
  fill?: (tenant: TenantRecord) => Promise<void>;
  /** The id of the import operation, if this registration is part of one. */
  operation?: string;
}

/**
 * Creates a tenant and its storage. The tenant is first recorded as `provisioning`, and is
 * activated last. So whatever a failed or killed registration leaves is on record and never serves,
 * and the next registration of that id removes it.
 */
export async function registerTenant(
  services: FleetServices,
  input: TenantInput,
  { trusted, fill = (tenant) => seedTenant(services, tenant), operation }: RegisterOptions,
): Promise<TenantRecord> {
  const { owner, registry } = services;
  const planned = planTenant(services, input, trusted);
  planned.adoptedKey = await resolveKey(services, input).catch((error: unknown) => {
    throw provisioningFailed(input.id, error);
  });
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
      await markStorageServed(owner, await reload());
      markedServed = true;
      await registry.tenants.activate(planned.key);
      const tenant = await reload();
      await checkAhead(services, tenant);
      return tenant;
    } catch (error) {
      const tenant = await reload().catch(() => undefined);
      if (tenant && !markedServed && !signal.aborted && !owner.signal?.aborted)
        await discardRegistration(services, tenant, () => true);
      throw provisioningFailed(input.id, error);
    }
  });
}

/**
 * Discards an earlier registration of the same id that never finished. Returns false if that tenant
 * is registered, or if its storage shows that it has served, in which case it is recovered.
 */
export async function discardIfUnfinished(
  services: FleetServices,
  earlier: TenantRecord,
  operation: string | undefined,
): Promise<boolean> {
  if (earlier.status !== 'provisioning') return false;
  try {
    if (!(await fenceIfUnserved(services.owner, earlier))) {
      // The earlier registration may belong to an open import, and only that import can tell
      // whether all its rows were loaded.
      if (!operation) await refuseIfOperationOpen(services.registry, earlier.id);
      if (await recoverRegistration(services, earlier)) return false;
    }
  } catch (error) {
    // If the earlier registration had a wrong connection string, its storage is unreachable. That
    // must not block a new registration with the right one.
    if (!isUnavailable(error) || !firstManagedPlacement(earlier)?.connection) throw error;
  }
  // A schema or database with a generated name is not in the way of a new registration.
  const inUse = await discardRegistration(services, earlier, ({ created }) => !created);
  if (inUse) throw inUse;
  return true;
}

/**
 * Withdraws an unfinished registration and removes its storage. Does nothing if the tenant has been
 * activated in the meantime. Storage that is unreachable, or that may have served, is left for
 * `leasehold doctor` to report. If another session holds a placement for which `mustGo` is true, the
 * record is kept for a later purge or registration, and the error is returned.
 */
async function discardRegistration(
  services: Pick<FleetServices, 'owner' | 'registry' | 'log'>,
  tenant: TenantRecord,
  mustGo: (placement: Placement) => boolean,
): Promise<StorageInUseError | undefined> {
  const { owner, registry, log } = services;
  if (!(await registry.tenants.withdraw(tenant.key))) return undefined;
  let inUse: StorageInUseError | undefined;
  for (const placement of Object.values(tenant.placements)) {
    await removeStorage(services, placement, tenant.key, { because: 'unserved' }).catch(
      (error: unknown) => {
        if (error instanceof StorageInUseError && mustGo(placement)) inUse = error;
        log.warn(
          { tenant: tenant.id, cause: messageOf(error) },
          'could not remove the storage of a failed registration',
        );
      },
    );
  }
  // If the operation was aborted, the removals above failed. The record is kept, so that the next
  // run finds the storage.
  owner.signal?.throwIfAborted();
  if (!inUse) await registry.tenants.forgetStorage(tenant);
  return inUse;
}
