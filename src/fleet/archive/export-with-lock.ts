import type { Writable } from 'node:stream';
import { LeaseholdError } from '../../errors.ts';
import { holdTenantLock, TENANT_LOCK_WAIT_MS } from '../../operations/exclusion.ts';
import type { FleetServices } from '../services.ts';
import { requireTenant } from '../tenants/require-tenant.ts';
import { exportTenant, type ExportOptions } from './export-tenant.ts';
import { totalRows } from './manifest.ts';

/**
 * Exports a tenant under its lock, so that nothing changes its storage meanwhile. The connections
 * count against the operations' quota.
 */
export async function exportWithLock(
  services: FleetServices,
  name: string,
  output: Writable,
  options?: ExportOptions,
): Promise<{ rows: number }> {
  const { registry, operations } = services;
  const { id, placements } = await requireTenant(registry, name);
  const timeout = AbortSignal.timeout(TENANT_LOCK_WAIT_MS);
  const work = (): ReturnType<typeof exportTenant> =>
    holdTenantLock(registry, id, async () =>
      exportTenant(services, await requireTenant(registry, id), output, options),
    );
  // One connection for each store, and at least two, which a trial import needs.
  const connections = Math.max(2, Object.keys(placements).length);
  const manifest = await operations.quota
    .use(connections, timeout, work)
    .catch((error: unknown) => {
      if (error !== timeout.reason) throw error;
      throw new LeaseholdError(
        'POOL_EXHAUSTED',
        'Other operations are using all the connections that an export may take. Try again later.',
      );
    });
  return { rows: totalRows(manifest) };
}
