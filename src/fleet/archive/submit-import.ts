import type { Readable } from 'node:stream';
import type { TenantInput } from '../../config/tenant-input.ts';
import { MAIN_STORE } from '../../contexts/model.ts';
import { LeaseholdError } from '../../errors.ts';
import { isRegistered } from '../../registry/records.ts';
import { discardArchive, planImport, stageArchive, type ImportRequest } from './index.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import type { Runtime } from '../../runtime.ts';
import type { Operation } from '../../registry/operations/operation.ts';

/** What an import may have otherwise than its archive says. */
export type ImportOptions = Partial<Pick<TenantInput, 'id' | 'name' | 'mode' | 'server'>> &
  Pick<ImportRequest, 'withoutExtras'>;

/** Verifies and stores an archive, and queues its import. A refusal leaves nothing behind. */
export async function submitImport(
  runtime: Runtime,
  archive: Readable,
  { withoutExtras, ...tenant }: ImportOptions,
): Promise<Operation> {
  const { archiveId, manifest } = await stageArchive(runtime, archive);
  try {
    const input = planImport(runtime, manifest, tenant);
    const { mode, server } = planPlacement(runtime, input.id, MAIN_STORE, input);
    const existing = await runtime.registry.byName(input.id);
    if (existing && isRegistered(existing)) {
      const message = `Tenant ${existing.id} exists already. Import under another id.`;
      throw new LeaseholdError('TENANT_EXISTS', message);
    }
    return await runtime.operations.submit({
      kind: 'import',
      tenant: input.id,
      input: { archiveId, tenant, withoutExtras } satisfies ImportRequest,
      sharedOn: mode === 'shared' && server ? [server] : [],
    });
  } catch (error) {
    await discardArchive(runtime, archiveId).catch(() => {});
    throw error;
  }
}
