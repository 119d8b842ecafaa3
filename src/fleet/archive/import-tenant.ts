import type { TenantInput } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Job } from '../../operations/job.ts';
import { isRegistered, type Placement, type TenantRecord } from '../../registry/records.ts';
import { missingTableError } from '../../storage/copy/match-tables.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import { removeStorage } from '../../storage/remove/remove-storage.ts';
import type { FleetServices } from '../services.ts';
import { registerTenant } from '../tenants/register-tenant.ts';
import { seedTenant } from '../tenants/seed-tenant.ts';
import { loadOlderStore, loadStore, type StoreLoad } from './load-store.ts';
import { tablesIn, totalRows } from './manifest.ts';
import { planImport } from './plan-import.ts';
import { recoverImport } from './recover-import.ts';
import { stagedManifest, stagedRows } from './staged-archives.ts';

const UNSERVED = { because: 'unserved' } as const;

export interface ImportRequest {
  archiveId: string;
  /** Replaces what the archive says of the tenant. */
  tenant: Partial<TenantInput>;
  /** Leaves out the tables that no migration creates. */
  withoutExtras?: boolean | undefined;
}

export interface ImportResult {
  id: string;
  rows: number;
  /** The tables that `withoutExtras` has left out, if any. */
  leftOut?: string[];
}

export interface ImportState {
  /** Of the tenant that is being filled. */
  key: string;
  placements: Placement[];
  /** Where an older archive is being migrated. */
  scratch?: Placement;
  result: ImportResult;
}

/**
 * Registers a tenant with a staged archive's rows. It serves only once they are all verified, and a
 * run that was interrupted is cleared by the next. The archive is left for the caller to discard.
 */
export async function importTenant(
  services: FleetServices,
  { archiveId, tenant: given, withoutExtras }: ImportRequest,
  job: Job<ImportState>,
): Promise<ImportResult> {
  if (job.state) {
    const { key, placements, scratch, result } = job.state;
    if (scratch) await removeStorage(services, scratch, key, UNSERVED);
    const earlier = await services.registry.tenants.byKey(key);
    if (earlier && isRegistered(earlier)) return result;
    // A failed registration is forgotten even if its storage could not be reached.
    if (!earlier)
      for (const placement of placements) await removeStorage(services, placement, key, UNSERVED);
  }
  const manifest = await stagedManifest(services.registry.archives, archiveId);
  const input = planImport(services.modules, manifest, given);
  const tables = tablesIn(manifest);
  const result: ImportResult = { id: input.id, rows: totalRows(manifest) };
  if (await recoverImport(services, input, manifest, job)) return result;

  const fill = async (tenant: TenantRecord): Promise<void> => {
    const { key, placements } = tenant;
    if (!placements.main.managed)
      throw new LeaseholdError('CONFLICT', 'An archive cannot be loaded into unmanaged tables.');
    const state = { key, placements: Object.values(placements), result };
    await job.checkpoint(state);
    let done = 0;
    for (const store of manifest.stores.filter(({ name }) => Object.hasOwn(placements, name))) {
      const placement = placements[store.name] as Placement;
      const load: StoreLoad = {
        key,
        store,
        signal: job.signal,
        read: (table) => stagedRows(services.registry.archives, archiveId, tables.indexOf(table)),
        arrived: (rows) =>
          job.progress({ phase: 'load', done: (done += rows), total: result.rows }),
        onMissingTable(table) {
          if (!withoutExtras) throw missingTableError(table);
          result.leftOut = [...(result.leftOut ?? []), `table ${table}`];
        },
      };
      if (services.modules.pending(store.name, store.migrations).length === 0) {
        await loadStore(services, placement, load);
        continue;
      }
      const server = placement.server ?? undefined;
      const scratch = planPlacement(services.owner.addresses, 'import', store.name, {
        mode: 'schema',
        server,
      });
      await job.checkpoint({ ...state, scratch });
      await loadOlderStore(services, scratch, placement, load).finally(() =>
        removeStorage(services, scratch, key, UNSERVED),
      );
    }
    const { seeded } = manifest.tenant;
    await services.registry.tenants.update(tenant, { seeded });
    await seedTenant(services, { ...tenant, seeded });
    job.signal.throwIfAborted();
  };
  job.progress({ phase: 'prepare', done: 0 });
  await registerTenant(services, input, { trusted: false, fill, operation: job.id });
  return result;
}
