import { LeaseholdError } from '../../errors.ts';
import type { TenantRecord } from '../../registry/records.ts';
import type { Registry } from '../../registry/registry.ts';
import { inParallel } from '../../scheduling/in-parallel.ts';

const MAX_CONCURRENCY = 1024;

/**
 * The outcome of `forEachTenant` for one tenant. `tenant` is the tenant's id.
 *
 * ```ts
 * import type { TenantResult } from 'leasehold';
 *
 * function logFailures(results: TenantResult<number>[]): void {
 *   for (const result of results) {
 *     if (result.status === 'rejected') console.error(result.tenant, result.reason);
 *   }
 * }
 * ```
 */
export type TenantResult<T> =
  | { tenant: string; status: 'fulfilled'; value: T }
  | { tenant: string; status: 'rejected'; reason: unknown }
  | { tenant: string; status: 'skipped'; reason: 'suspended' | 'aborted' };

/** Runs `work` for each active tenant. The results are sorted by tenant id. */
export async function forEachTenant<T>(
  registry: Registry,
  work: (tenant: TenantRecord) => Promise<T>,
  { concurrency = 4, signal }: { concurrency?: number; signal?: AbortSignal },
): Promise<TenantResult<T>[]> {
  if (!Number.isInteger(concurrency) || concurrency < 1 || concurrency > MAX_CONCURRENCY) {
    const message = `concurrency must be a whole number from 1 to ${MAX_CONCURRENCY}.`;
    throw new LeaseholdError('CONFIG_INVALID', message);
  }
  const resultOf = async (record: TenantRecord): Promise<TenantResult<T>> => {
    const { id: tenant, status } = record;
    if (status === 'suspended') return { tenant, status: 'skipped', reason: 'suspended' };
    if (signal?.aborted) return { tenant, status: 'skipped', reason: 'aborted' };
    return work(record).then(
      (value) => ({ tenant, status: 'fulfilled', value }),
      (reason: unknown) => ({ tenant, status: 'rejected', reason }),
    );
  };
  const results: TenantResult<T>[] = [];
  await inParallel(registry.tenants.all(), concurrency, async (record) => {
    results.push(await resultOf(record));
  });
  return results.sort((a, b) => (a.tenant < b.tenant ? -1 : 1));
}
