import { setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError } from '../../errors.ts';
import type { MoveAttempt, MoveOutcome } from '../../registry/move-attempt-store.ts';
import type { Placement } from '../../registry/records.ts';
import { isServingCopy } from '../../storage/catalog/resident-record.ts';
import { readResident } from '../../storage/catalog/residents.ts';
import { withCatalog } from '../../storage/catalog/upgrade-catalog.ts';
import { claimTarget, endConnections } from '../../storage/copy/move-marks.ts';
import { removeStorage } from '../../storage/remove/remove-storage.ts';
import type { FleetServices } from '../services.ts';
import { resolveAttempt } from './resolve-attempt.ts';

/** Dropping a database cuts its connections, so requests that were on their way get this long. */
const DROP_DATABASE_DELAY_MS = 500;

/**
 * Removes the tenant from the side that it is not on, and forgets the attempt. Unless the tenant is
 * being purged, it throws while no other copy is known to be live. Returns false if a copy had to stay.
 */
export async function cleanUpAttempt(
  services: Pick<FleetServices, 'owner' | 'registry' | 'log'>,
  attempt: MoveAttempt,
  outcome: MoveOutcome,
  purging = false,
): Promise<boolean> {
  const { id, key, sources, targets } = attempt;
  const unused = outcome === 'switched' ? sources : targets;
  if (outcome === 'switched' && unused.some(({ mode }) => mode === 'database'))
    await sleep(DROP_DATABASE_DELAY_MS);
  let removed = true;
  for (const placement of unused) {
    if (await services.registry.placements.isUsedBy(key, placement.id)) continue;
    if (!purging) await checkLivesElsewhere(services, key, placement);
    await withCatalog(services.owner, placement, async (client) => {
      await endConnections(client, id);
      // A target may have been prepared, and not yet marked.
      if (outcome === 'abandoned') await claimTarget(client, placement, attempt);
    });
    if (!(await removeStorage(services, placement, key, { because: 'moved', attempt: id })))
      removed = false;
  }
  await services.registry.moves.forget(attempt, unused);
  return removed;
}

/** A refusal to remove what may be the last copy. */
export class LastCopyError extends LeaseholdError {}

async function checkLivesElsewhere(
  services: Pick<FleetServices, 'owner' | 'registry'>,
  key: string,
  { store }: Placement,
): Promise<void> {
  const tenant = await services.registry.tenants.byKey(key);
  const current = tenant?.placements?.[store];
  if (current && isServingCopy(await readResident(services.owner, current, key))) return;
  throw new LastCopyError(
    'CONFLICT',
    'The tenant does not live where the registry says, so this may be its last copy.',
  );
}

/** For a purge: removes every copy that the tenant's earlier moves have left, or throws. The caller holds its lock. */
export async function purgeMoveLeftovers(
  services: Pick<FleetServices, 'owner' | 'registry' | 'log'>,
  key: string,
): Promise<void> {
  for (const attempt of await services.registry.moves.unsettled(key))
    await cleanUpAttempt(services, attempt, await resolveAttempt(services, attempt), true);
}
