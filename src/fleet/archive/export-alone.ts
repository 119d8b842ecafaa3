import type { Writable } from 'node:stream';
import { LeaseholdError } from '../../errors.ts';
import { exportTenant, type ExportOptions } from './index.ts';
import { totalRows } from './manifest.ts';
import { requireTenant } from '../tenants/change-tenant.ts';
import { holdTenant, TENANT_LOCK_WAIT_MS } from '../exclusion.ts';
import type { Runtime } from '../../runtime.ts';

/** Exports a tenant within the connections of operations, while nothing else changes its storage. */
export async function exportAlone(
  runtime: Runtime,
  name: string,
  output: Writable,
  options?: ExportOptions,
): Promise<{ rows: number }> {
  const { id, placements } = await requireTenant(runtime, name);
  const patience = AbortSignal.timeout(TENANT_LOCK_WAIT_MS);
  const work = (): ReturnType<typeof exportTenant> =>
    holdTenant(runtime, id, async () =>
      exportTenant(runtime, await requireTenant(runtime, id), output, options),
    );
  // A trial import takes two connections.
  const connections = Math.max(2, Object.keys(placements).length);
  const manifest = await runtime.operations.slots
    .use(connections, patience, work)
    .catch((error: unknown) => {
      if (error !== patience.reason) throw error;
      throw new LeaseholdError('POOL_EXHAUSTED', 'Other operations have all the connections.');
    });
  return { rows: totalRows(manifest) };
}
