import type { TenantInput } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Job } from '../../operations/job.ts';
import { tenantLock } from '../../registry/locks.ts';
import { isRegistered, type Placement, type TenantRecord } from '../../registry/records.ts';
import { isPurgedImport } from '../../storage/catalog/purged-imports.ts';
import { detailsOf } from '../../storage/catalog/resident-record.ts';
import { readResident, writeDetails } from '../../storage/catalog/residents.ts';
import { withCatalog } from '../../storage/catalog/upgrade-catalog.ts';
import type { CopySession } from '../../storage/copy/copy-session.ts';
import { checksumTable } from '../../storage/copy/checksum-table.ts';
import { withCopySessions } from '../../storage/copy/with-copy-sessions.ts';
import type { FleetServices } from '../services.ts';
import { attachCopy } from '../tenants/recovery/attach-copy.ts';
import { findCopies } from '../tenants/recovery/find-copies.ts';
import { recoverRegistration } from '../tenants/recovery/recover-registration.ts';
import type { Manifest } from './manifest.ts';

/**
 * Checks whether this import has already finished, which a registry restored from a backup may not
 * know. If so, it lets the imported tenant serve again and returns true. Importing a second time
 * would lose what the tenant has written since.
 */
export function recoverImport(
  services: FleetServices,
  input: TenantInput,
  manifest: Manifest,
  job: Job<unknown>,
): Promise<boolean> {
  const { owner, registry } = services;
  const { id } = input;
  return registry.locks.hold(tenantLock(id), job.signal, async () => {
    const existing = await registry.tenants.byName(id);
    if (existing?.status === 'provisioning') {
      await markIfUnfinished(services, existing, manifest, job.signal);
      if (await recoverRegistration(services, existing)) return true;
    }
    const { copies } = await findCopies(services, { id, operation: job.id }, { namedFor: id });
    const copy = copies.find(({ placement }) => placement.store === 'main');
    if (!copy && (await isPurgedImport(owner, job.id))) {
      const message = `This import had finished, and tenant ${id} has been purged since. It is not loaded again.`;
      throw new LeaseholdError('CONFLICT', message);
    }
    if (!copy) return false;
    const known = await registry.tenants.byKey(copy.key);
    if (!known || !isRegistered(known)) await attachCopy(services, id, copy, known ?? input);
    return true;
  });
}

/**
 * Marks the storage as `unserved` if its import never finished. Release 0.1.0 did not record that,
 * so it is inferred from the rows: some of the archive's tables are still empty, and the others
 * hold exactly the archive's rows.
 */
async function markIfUnfinished(
  services: Pick<FleetServices, 'owner' | 'modules'>,
  tenant: TenantRecord,
  manifest: Manifest,
  signal: AbortSignal,
): Promise<void> {
  const { owner, modules } = services;
  const unmarked: Placement[] = [];
  for (const placement of Object.values(tenant.placements).filter(({ managed }) => managed)) {
    const residentRecord = await readResident(owner, placement, tenant.key);
    if (residentRecord?.details) return;
    if (residentRecord) unmarked.push(placement);
  }
  let lacksRows = unmarked.length < Object.keys(tenant.placements).length;
  let hasOtherRows = false;
  for (const placement of unmarked) {
    const store = manifest.stores.find(({ name }) => name === placement.store);
    // Rows that were migrated after they were loaded cannot be compared with the archive's.
    const comparable = modules.pending(placement.store, store?.migrations ?? {}).length === 0;
    await withCopySessions(owner, tenant.key, [placement], signal, async (sessions) => {
      const session = sessions[0] as CopySession;
      lacksRows ||= session.tables.length === 0;
      for (const table of session.tables) {
        const archived = store?.tables.find(({ name }) => name === table.name);
        const { rows, checksum } = await checksumTable(session, table);
        if (rows === 0) lacksRows ||= !!archived?.rows;
        else hasOtherRows ||= comparable && checksum !== archived?.checksum;
      }
    });
  }
  if (!lacksRows || hasOtherRows) return;
  for (const placement of unmarked) {
    const details = detailsOf(tenant, placement, { unserved: true });
    await withCatalog(owner, placement, (client) =>
      writeDetails(client, placement, tenant.key, details),
    );
  }
}
