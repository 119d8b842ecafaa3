import { messageOf } from '../../errors.ts';
import type { History } from '../../modules/module-set.ts';
import type { Placement } from '../../registry/records.ts';
import { generatedPrefix, planPlacement } from '../../storage/plan-placement.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import { removeStorage } from '../../storage/remove/remove-storage.ts';
import { detailsOf } from '../../storage/catalog/residents.ts';
import type { Runtime } from '../../runtime.ts';
import { modulesAsOf } from './modules-as-of.ts';

const UNSERVED = { because: 'unserved' } as const;

/** Always the same for one tenant, so that its next export removes what a killed one has left. */
export const scratchName = (key: string): string => generatedPrefix('export') + key.slice(-12);

/**
 * Lends an empty placement that has had the migrations of `history`, as an import would make it.
 * Gives undefined if that cannot be made here. The caller holds the tenant's lock.
 */
export async function withScratch<T>(
  runtime: Runtime,
  key: string,
  like: Placement,
  history: History,
  work: (scratch: Placement) => Promise<T>,
): Promise<T | undefined> {
  const scratch = planScratch(runtime, key, like);
  const modules = modulesAsOf(runtime.modules, history);
  const details = detailsOf({ id: '', name: '', modules: [] }, scratch, { unserved: true });
  const warn = (error: unknown, message: string): void =>
    runtime.log.warn({ key, cause: messageOf(error) }, message);
  try {
    try {
      await removeStorage(runtime, scratch, key, UNSERVED);
      await preparePlacement({ ...runtime, modules }, scratch, { key, state: 'fenced', details });
    } catch (error) {
      runtime.signal?.throwIfAborted();
      // An export may be the way out of a server that is in trouble, so it goes on.
      warn(error, 'an export could not compare the tables with what their migrations make');
      return undefined;
    }
    return await work(scratch);
  } finally {
    await removeStorage(runtime, scratch, key, UNSERVED).catch((error: unknown) =>
      warn(error, 'could not remove the temporary tables of an export'),
    );
  }
}

function planScratch(runtime: Runtime, key: string, { mode, server, store }: Placement): Placement {
  // The migrations of a database may use all of it, so they get a database too.
  const ownDatabase = mode === 'database';
  const planned = planPlacement(runtime, 'export', store, {
    mode: ownDatabase ? 'database' : 'schema',
    server: server ?? undefined,
  });
  const name = scratchName(key);
  return ownDatabase ? { ...planned, database: name } : { ...planned, schema: name };
}
