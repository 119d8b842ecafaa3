import { messageOf } from '../../errors.ts';
import type { History } from '../../modules/module-set.ts';
import type { Placement } from '../../registry/records.ts';
import { detailsOf } from '../../storage/catalog/resident-record.ts';
import { scratchName } from '../../storage/generated-names.ts';
import type { OwnerConnections } from '../../storage/owner-connections.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import { removeStorage } from '../../storage/remove/remove-storage.ts';
import type { FleetServices } from '../services.ts';

const UNSERVED = { because: 'unserved' } as const;

/**
 * Calls `work` with a temporary placement that has had the migrations of `history`, as an import
 * would create it, and removes the placement afterwards. Returns undefined if it cannot be created.
 * The caller holds the tenant's lock.
 */
export async function withScratchPlacement<T>(
  services: FleetServices,
  key: string,
  like: Placement,
  history: History,
  work: (scratch: Placement) => Promise<T>,
): Promise<T | undefined> {
  const scratch = planScratch(services.owner, key, like);
  const details = detailsOf({ id: '', name: '', modules: [] }, scratch, { unserved: true });
  const warn = (error: unknown, message: string): void =>
    services.log.warn({ key, cause: messageOf(error) }, message);
  try {
    try {
      // An interrupted export may have left a placement with the same name.
      await removeStorage(services, scratch, key, UNSERVED);
      await preparePlacement(
        services,
        scratch,
        { key, state: 'fenced', details },
        { upTo: history },
      );
    } catch (error) {
      services.owner.signal?.throwIfAborted();
      // The export goes ahead without the comparison, because it may be the only way to get the
      // data off a failing server.
      warn(error, 'an export could not compare the tables with what their migrations make');
      return undefined;
    }
    return await work(scratch);
  } finally {
    await removeStorage(services, scratch, key, UNSERVED).catch((error: unknown) =>
      warn(error, 'could not remove the temporary tables of an export'),
    );
  }
}

function planScratch(
  owner: OwnerConnections,
  key: string,
  { mode, server, store }: Placement,
): Placement {
  // In database mode, migrations may create objects in any schema, so the temporary placement is a
  // database too.
  const ownDatabase = mode === 'database';
  const planned = planPlacement(owner.addresses, 'export', store, {
    mode: ownDatabase ? 'database' : 'schema',
    server: server ?? undefined,
  });
  const name = scratchName(key);
  return ownDatabase ? { ...planned, database: name } : { ...planned, schema: name };
}
