import type { Readable } from 'node:stream';
import type { TenantInput } from '../../config/tenant-input.ts';
import { MAIN_STORE } from '../../contexts/model.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Operation } from '../../registry/operations/operation.ts';
import { isRegistered } from '../../registry/records.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import type { FleetServices } from '../services.ts';
import type { ImportRequest } from './import-tenant.ts';
import { planImport } from './plan-import.ts';
import { stageArchive } from './staged-archives.ts';

/** What an import may have otherwise than its archive says. */
export type ImportOptions = Partial<Pick<TenantInput, 'id' | 'name' | 'mode' | 'server'>> &
  Pick<ImportRequest, 'withoutExtras'>;

/** Verifies and stores an archive, and queues its import. A refusal leaves nothing behind. */
export async function submitImport(
  services: FleetServices,
  archive: Readable,
  { withoutExtras, ...tenant }: ImportOptions,
): Promise<Operation> {
  const { archiveId, manifest } = await stageArchive(services.registry.archives, archive);
  try {
    const input = planImport(services.modules, manifest, tenant);
    const { mode, server } = planPlacement(services.owner.addresses, input.id, MAIN_STORE, input);
    const existing = await services.registry.tenants.byName(input.id);
    if (existing && isRegistered(existing)) {
      const message = `Tenant ${existing.id} exists already. Import under another id.`;
      throw new LeaseholdError('TENANT_EXISTS', message);
    }
    return await services.operations.submit({
      kind: 'import',
      tenant: input.id,
      input: { archiveId, tenant, withoutExtras } satisfies ImportRequest,
      sharedOn: mode === 'shared' && server ? [server] : [],
    });
  } catch (error) {
    await services.registry.archives.discard(archiveId).catch(() => {});
    throw error;
  }
}
