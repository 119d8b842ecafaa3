import { v7 as uuidv7 } from 'uuid';
import type { TenantInput } from '../../config/tenant-input.ts';
import { LeaseholdError, messageOf } from '../../errors.ts';
import { isManaged } from '../../modules/module-set.ts';
import { sqlStateOf } from '../../postgres/database-errors.ts';
import { tenantLock } from '../../registry/locks.ts';
import type { TenantRecord } from '../../registry/records.ts';
import type { NewTenant } from '../../registry/registry.ts';
import { isSwitchedOn } from '../../serving/served-tenant.ts';
import { seedTenant } from './complete-tenant.ts';
import { refuseIfOpen, TENANT_LOCK_WAIT_MS } from '../exclusion.ts';
import { locateUnmanaged } from '../../storage/locate-unmanaged.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import { closeReplaced } from './recovery/close-replaced.ts';
import { recoverRegistration } from './recovery/recover-registration.ts';
import { refuseIfLost } from './recovery/refuse-if-lost.ts';
import { removeStorage } from '../../storage/remove/remove-storage.ts';
import { detailsOf } from '../../storage/catalog/residents.ts';
import type { Runtime } from '../../runtime.ts';
import {
  activate,
  closeStorage,
  decidingPlacement,
  openStorage,
  withdraw,
} from './settle-registration.ts';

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
  runtime: Runtime,
  input: TenantInput,
  { trusted, fill = (tenant) => seedTenant(runtime, tenant), operation }: RegisterOptions,
): Promise<TenantRecord> {
  const { registry, locks } = runtime;
  const planned = plan(runtime, input, trusted);
  const current = async (): Promise<TenantRecord> =>
    (await registry.byKey(planned.key)) as TenantRecord;
  return locks.hold(tenantLock(input.id), TENANT_LOCK_WAIT_MS, async (signal) => {
    const [earlier] = await registry.select(`lower(t.id) = lower($1) and t.status <> 'deleted'`, [
      input.id,
    ]);
    if (earlier && !(await clearEarlier(runtime, earlier, operation)))
      throw new LeaseholdError('TENANT_EXISTS', `Tenant ${earlier.id} exists already.`);
    const { server, managed } = planned.placements.main;
    if (managed) {
      await refuseIfLost(runtime, input.id, server).catch((error: unknown) => {
        throw provisioningFailed(input.id, error);
      });
    }
    await registry.insert(planned);
    let opened = false;
    try {
      for (const placement of Object.values((await current()).placements)) {
        const details = detailsOf(planned, placement, { unserved: true, operation });
        if (placement.managed)
          await preparePlacement(runtime, placement, {
            key: planned.key,
            state: 'active',
            details,
          });
        else
          await registry.updatePlacement(placement.id, {
            location: await locateUnmanaged(runtime, placement),
          });
      }
      await fill(await current());
      await closeReplaced(runtime, planned.key);
      signal.throwIfAborted();
      await openStorage(runtime, await current());
      opened = true;
      await activate(runtime, planned.key);
      return await current();
    } catch (error) {
      const tenant = await current().catch(() => undefined);
      if (tenant && !opened && !signal.aborted && !runtime.signal?.aborted)
        await discardAttempt(runtime, tenant);
      throw provisioningFailed(input.id, error);
    }
  });
}

export function provisioningFailed(id: string, cause: unknown): LeaseholdError {
  // A wrong password or database name is no outage: trying again would not help.
  const misnamed = /^(28...|3D000|42501)$/.test(sqlStateOf((cause as Error | null)?.cause) ?? '');
  if (cause instanceof LeaseholdError && cause.statusCode !== 500 && !misnamed) return cause;
  const message = `The storage of tenant ${id} could not be set up: ${messageOf(cause)}`;
  return new LeaseholdError('PROVISIONING_FAILED', message, { cause });
}

export function checkOptionalModules({ modules }: Runtime, names: readonly string[]): void {
  const optional = modules.all.filter((module) => module.optional).map(({ name }) => name);
  for (const { name, dependsOn } of modules.all.filter(({ name }) => names.includes(name))) {
    const lacking = dependsOn?.find((other) => optional.includes(other) && !names.includes(other));
    if (!lacking) continue;
    const message = `modules names "${name}", which needs "${lacking}" too.`;
    throw new LeaseholdError('VALIDATION_FAILED', message);
  }
  const unknown = names.find((name) => !optional.includes(name));
  if (unknown === undefined) return;
  const message = `modules names "${unknown}". The optional modules are: ${optional.join(', ') || 'none'}.`;
  throw new LeaseholdError('VALIDATION_FAILED', message);
}

function plan(runtime: Runtime, input: TenantInput, trusted: boolean): NewTenant {
  const { id, name = id, aliases = [], limits = {}, modules = [] } = input;
  checkOptionalModules(runtime, modules);
  const used = runtime.modules.all.filter((module) => isSwitchedOn(module, { modules }));
  const unmanaged = used.find((module) => !isManaged(module));
  const exists = !!(input.database ?? input.schema ?? input.connectionString);
  if (
    unmanaged &&
    !exists &&
    !used.some((m) => isManaged(m) && !m.privateDatabase && m.migrations?.length)
  ) {
    throw new LeaseholdError(
      'VALIDATION_FAILED',
      `mode cannot be ${input.mode ?? 'shared'} without existing storage: the module ${unmanaged.name} is unmanaged. Give a database, schema or connectionString.`,
    );
  }
  const destination = { ...input, trusted, managed: !(unmanaged && exists) };
  const placements = runtime.modules.stores.map((store) =>
    planPlacement(runtime, id, store, destination),
  );
  // Parsing applies the allow-list of hosts, before anything is stored.
  for (const placement of placements) runtime.addresses.owner(placement);
  const byStore = Object.fromEntries(placements.map((placement) => [placement.store, placement]));
  return {
    key: uuidv7(),
    id,
    name,
    aliases,
    limits,
    modules,
    placements: byStore as NewTenant['placements'],
  };
}

/** Clears an unfinished registration away. False if the tenant exists, or turns out to have served. */
async function clearEarlier(
  runtime: Runtime,
  earlier: TenantRecord,
  operation: string | undefined,
): Promise<boolean> {
  if (earlier.status !== 'provisioning') return false;
  try {
    if (!(await closeStorage(runtime, earlier))) {
      // Only an import can tell whether it has loaded all its rows.
      if (!operation) await refuseIfOpen(runtime, earlier.id);
      if (await recoverRegistration(runtime, earlier)) return false;
    }
  } catch (error) {
    // A connection string that does not work must not keep the right one from being given.
    const unreachable = error instanceof LeaseholdError && error.code === 'TENANT_UNAVAILABLE';
    if (!unreachable || !decidingPlacement(earlier)?.connection) throw error;
  }
  await discardAttempt(runtime, earlier);
  return true;
}

/**
 * Does nothing if the tenant has been activated after all. Storage that cannot be reached now, or
 * may have served, is left for `leasehold doctor` to report.
 */
async function discardAttempt(runtime: Runtime, tenant: TenantRecord): Promise<void> {
  if (!(await withdraw(runtime, tenant.key))) return;
  for (const placement of Object.values(tenant.placements)) {
    await removeStorage(runtime, placement, tenant.key, { because: 'unserved' }).catch(
      (error: unknown) => {
        runtime.log.warn(
          { tenant: tenant.id, cause: messageOf(error) },
          'could not clear a failed registration',
        );
      },
    );
  }
  // An operation that was stopped has removed nothing, and its next attempt must know of it all.
  runtime.signal?.throwIfAborted();
  await runtime.registry.forgetStorage(tenant);
}
