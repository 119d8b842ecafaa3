import { parseTenantInput } from '../../config/parse-tenant.ts';
import { LeaseholdError, messageOf } from '../../errors.ts';
import { inParallel } from '../../scheduling/in-parallel.ts';
import type { TenantRow } from '../../storage/adopt/tenant-keys.ts';
import type { Admin } from '../admin/admin.ts';
import type { FleetServices } from '../services.ts';
import type { OnProgress } from './apply-adoption.ts';
import { listTenantRows } from './resolve-key.ts';

const CONCURRENCY = 4;

export interface SyncResult extends TenantRow {
  /**
   * `invalid` is for a value that cannot be an id, `failed` for a registration that failed, and
   * `rowless` for a tenant whose row is gone.
   */
  outcome: 'created' | 'unchanged' | 'deleted' | 'invalid' | 'failed' | 'rowless';
  cause?: string;
}

/** Registers a tenant for each row of the tenants table whose key no tenant has, or has had. */
export async function syncTenants(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  admin: Admin,
  idColumn: string | undefined,
  onProgress: OnProgress,
): Promise<SyncResult[]> {
  const known = await services.registry.tenants.adoptedKeys();
  const rows = await listTenantRows(services, idColumn);
  const rowsById = Map.groupBy(rows, ({ id }) => id?.toLowerCase());

  async function sync({ key, id }: TenantRow): Promise<Omit<SyncResult, keyof TenantRow>> {
    if (key !== null && known.has(key))
      return { outcome: known.get(key) ? 'unchanged' : 'deleted' };
    if (key === null || id === null) return { outcome: 'invalid', cause: 'The value is null.' };
    // Tokens name a tenant by its id, so it must not go to whichever of two customers comes first.
    if (rowsById.get(id.toLowerCase())?.some((other) => other.key !== key))
      return {
        outcome: 'invalid',
        cause: 'Another row has the same id, or one that differs only by case.',
      };
    try {
      await admin.register(parseTenantInput({ id, key }));
      return { outcome: 'created' };
    } catch (error) {
      const code = error instanceof LeaseholdError && error.code;
      if (code === 'REGISTRY_UNAVAILABLE') throw error;
      return {
        outcome: code === 'VALIDATION_FAILED' ? 'invalid' : 'failed',
        cause: messageOf(error),
      };
    }
  }

  const results: SyncResult[] = [];
  let done = 0;
  await inParallel(rows.entries(), CONCURRENCY, async ([index, row]) => {
    results[index] = { id: row.id, key: row.key, ...(await sync(row)) };
    done++;
    onProgress({ phase: 'registering', done, total: rows.length });
  });
  const present = new Set(rows.map(({ key }) => key));
  for (const [key, isLive] of known) {
    const cause =
      "A tenant has this key, but its row is gone. Remove the tenant: if the key is used again, it would get that customer's data.";
    if (isLive && !present.has(key)) results.push({ id: null, key, outcome: 'rowless', cause });
  }
  return results;
}
