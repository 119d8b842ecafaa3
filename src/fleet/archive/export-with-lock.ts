import type { Writable } from 'node:stream';
import { LeaseholdError } from '../../errors.ts';
import { holdTenantLock, TENANT_LOCK_WAIT_MS } from '../../operations/exclusion.ts';
import type { FleetServices } from '../services.ts';
import { requireTenant } from '../tenants/require-tenant.ts';
import { exportTenant, type ExportOptions } from './export-tenant.ts';
import { totalRows } from './manifest.ts';

/** Exports a tenant within the connections of operations, while nothing else changes its storage. */
export async function exportWithLock(
  services: FleetServices,
  name: string,
  output: Writable,
  options?: ExportOptions,
): Promise<{ rows: number }> {
  const { id, placements } = await requireTenant(services.registry, name);
  const timeout = AbortSignal.timeout(TENANT_LOCK_WAIT_MS);
  const work = (): ReturnType<typeof exportTenant> =>
    holdTenantLock(services.registry, id, async () =>
      exportTenant(services, await requireTenant(services.registry, id), output, options),
    );
  // A trial import takes two connections.
  const connections = Math.max(2, Object.keys(placements).length);
  const manifest = await services.operations.quota
    .use(connections, timeout, work)
    .catch((error: unknown) => {
      if (error !== timeout.reason) throw error;
      throw new LeaseholdError('POOL_EXHAUSTED', 'Other operations have all the connections.');
    });
  return { rows: totalRows(manifest) };
}
