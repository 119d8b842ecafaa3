import { MAIN_STORE } from '../../contexts/model.ts';
import { inTransaction } from '../../postgres/in-transaction.ts';
import type { TenantRecord } from '../../registry/records.ts';
import type { OwnerConnections } from '../owner-connections.ts';
import { planPlacement } from '../plan-placement.ts';
import { readResident } from './residents.ts';
import { lockCatalog, withCatalog } from './upgrade-catalog.ts';

/*
 * A registry restored from a backup may list an import as unfinished although its tenant has since
 * been purged. Running the import again would bring that tenant back. The tenant's own storage is
 * gone, so the purge is recorded in the database that the server's URL names.
 */

/** Records the import that created the tenant, if any. Call it before the storage is removed. */
export async function notePurgedImport(
  owner: OwnerConnections,
  tenant: TenantRecord,
): Promise<void> {
  const main = tenant.placements?.main;
  if (!main?.managed) return;
  const operation = (await readResident(owner, main, tenant.key))?.details?.operation;
  if (!operation) return;
  const serverDatabase = planPlacement(owner.addresses, '', MAIN_STORE, {
    server: main.server ?? undefined,
  });
  await owner.withDatabase(serverDatabase, (client) =>
    inTransaction(client, async () => {
      await lockCatalog(client);
      await client.query(
        'insert into leasehold_catalog.purged_imports values ($1) on conflict do nothing',
        [operation],
      );
    }),
  );
}

/**
 * Asks every server. One that is down is skipped, so that it does not block imports to the others.
 */
export async function isPurgedImport(owner: OwnerConnections, operation: string): Promise<boolean> {
  const text = 'select from leasehold_catalog.purged_imports where operation = $1';
  for (const server of owner.addresses.serverNames) {
    const serverDatabase = planPlacement(owner.addresses, '', MAIN_STORE, { server });
    const found = await withCatalog(owner, serverDatabase, (client) =>
      client.query(text, [operation]),
    ).catch(() => owner.signal?.throwIfAborted());
    if (found?.rowCount) return true;
  }
  return false;
}
