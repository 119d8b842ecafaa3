import { MAIN_STORE } from '../../contexts/model.ts';
import { inTransaction } from '../../postgres/in-transaction.ts';
import type { TenantRecord } from '../../registry/records.ts';
import type { OwnerConnections } from '../owner-connections.ts';
import { planPlacement } from '../plan-placement.ts';
import { readResident } from './residents.ts';
import { lockCatalog, withCatalog } from './upgrade-catalog.ts';

/*
 * A restored registry can have an import as open, with its archive, although the tenant has been
 * purged since. The tenant's storage is gone by then, so the database in its server's URL remembers.
 */

/** Notes the import that made the tenant, if one did. Call it before the storage is removed. */
export async function notePurgedImport(
  owner: OwnerConnections,
  tenant: TenantRecord,
): Promise<void> {
  const main = tenant.placements?.main;
  if (!main?.managed) return;
  const operation = (await readResident(owner, main, tenant.key))?.details?.operation;
  if (!operation) return;
  const home = planPlacement(owner.addresses, '', MAIN_STORE, { server: main.server ?? undefined });
  await owner.withDatabase(home, (client) =>
    inTransaction(client, async () => {
      await lockCatalog(client);
      await client.query(
        'insert into leasehold_catalog.purged_imports values ($1) on conflict do nothing',
        [operation],
      );
    }),
  );
}

/** A server that is down is passed over, as it must not hold up the imports to all others. */
export async function isPurgedImport(owner: OwnerConnections, operation: string): Promise<boolean> {
  const text = 'select from leasehold_catalog.purged_imports where operation = $1';
  for (const server of owner.addresses.serverNames) {
    const home = planPlacement(owner.addresses, '', MAIN_STORE, { server });
    const found = await withCatalog(owner, home, (client) => client.query(text, [operation])).catch(
      () => owner.signal?.throwIfAborted(),
    );
    if (found?.rowCount) return true;
  }
  return false;
}
