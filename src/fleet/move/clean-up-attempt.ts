import { LeaseholdError } from '../../errors.ts';
import { isUnavailable } from '../../postgres/database-errors.ts';
import type { MoveAttempt, MoveOutcome } from '../../registry/move-attempt-store.ts';
import type { Placement } from '../../registry/records.ts';
import { closeCopy } from '../../storage/catalog/close-copy.ts';
import { isServingCopy } from '../../storage/catalog/resident-record.ts';
import { readResident } from '../../storage/catalog/residents.ts';
import { withCatalog } from '../../storage/catalog/upgrade-catalog.ts';
import { dropKeyIndexes } from '../../storage/copy/key-indexes.ts';
import { claimTarget, endConnections } from '../../storage/copy/move-marks.ts';
import { DependentsError } from '../../storage/remove/outside-dependents.ts';
import { removeStorage } from '../../storage/remove/remove-storage.ts';
import { sleep } from '../../timers.ts';
import type { FleetServices } from '../services.ts';
import { resolveAttemptsOf } from './resolve-attempt.ts';

/** Dropping a database closes its connections, so requests in flight get this long to finish. */
const DROP_DATABASE_DELAY_MS = 500;

/**
 * Removes the copy that the tenant does not use (the sources after a switch, otherwise the
 * targets), and deletes the attempt's record. Returns false if a copy had to be kept. Any instance
 * may call this at any time, and more than once.
 *
 * Unless the tenant is being purged, it throws `LastCopyError` if the tenant's current placement
 * does not hold a serving copy.
 */
export async function cleanUpAttempt(
  services: Pick<FleetServices, 'owner' | 'registry' | 'log'>,
  attempt: MoveAttempt,
  outcome: MoveOutcome,
  purging = false,
): Promise<boolean> {
  const { owner, registry } = services;
  const { key, sources, targets } = attempt;
  const unused = outcome === 'switched' ? sources : targets;
  if (outcome === 'switched' && unused.some(({ mode }) => mode === 'database'))
    await sleep(DROP_DATABASE_DELAY_MS);
  let removed = true;
  for (const placement of unused) {
    if (await registry.placements.isUsedBy(key, placement.id)) continue;
    if (!purging) await checkLivesElsewhere(services, key, placement);
    if (!(await removeCopy(services, attempt, outcome, placement))) removed = false;
  }
  if (outcome === 'switched') {
    for (const target of targets)
      await withCatalog(owner, target, (client) => dropKeyIndexes(client, target, key));
    await closeTargetsIfWentBack(services, attempt);
  }
  await registry.moves.forget(attempt, unused);
  return removed;
}

/**
 * An operator can attach a source again while the target is down. Once the target is back, it must
 * not look like the tenant's only copy.
 */
async function closeTargetsIfWentBack(
  { owner, registry }: Pick<FleetServices, 'owner' | 'registry'>,
  { key, sources: [source], targets }: MoveAttempt,
): Promise<void> {
  const tenant = await registry.tenants.byKey(key);
  const current = tenant?.placements?.main;
  if (!tenant || !current || !source || !isSamePlace(current, source)) return;
  for (const target of targets) await closeCopy(owner, tenant, target, 'superseded');
}

const isSamePlace = (a: Placement, b: Placement): boolean =>
  a.server === b.server && a.database === b.database && a.schema === b.schema;

async function removeCopy(
  services: Pick<FleetServices, 'owner' | 'log'>,
  attempt: MoveAttempt,
  outcome: MoveOutcome,
  placement: Placement,
): Promise<boolean> {
  await withCatalog(services.owner, placement, async (client) => {
    await endConnections(client, attempt.id);
    // The attempt may have stopped after it prepared the target and before it claimed it. Only a
    // claimed target can be removed.
    if (outcome === 'abandoned') await claimTarget(client, placement, attempt);
  });
  return removeStorage(services, placement, attempt.key, { because: 'moved', attempt: attempt.id });
}

/** Thrown in place of removing what may be the tenant's last copy. */
class LastCopyError extends LeaseholdError {}

/** Whether `cleanUpAttempt` failed for a reason that only an operator can remove. */
export const isLasting = (error: unknown): boolean =>
  error instanceof DependentsError || error instanceof LastCopyError;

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

/**
 * Removes the copies that the tenant's earlier moves left behind, as part of a purge. The caller
 * holds the tenant's lock. If a copy cannot be reached, the error is returned and not thrown, so that
 * a lost server does not keep the rest of the tenant's data from being purged.
 */
export async function purgeMoveLeftovers(
  services: Pick<FleetServices, 'owner' | 'registry' | 'log'>,
  key: string,
): Promise<LeaseholdError | undefined> {
  let outage: LeaseholdError | undefined;
  for (const { attempt, outcome } of await resolveAttemptsOf(services, key)) {
    await cleanUpAttempt(services, attempt, outcome, true).catch((error: unknown) => {
      if (!isUnavailable(error)) throw error;
      outage = error;
    });
  }
  return outage;
}

/**
 * Removes the targets of the tenant's abandoned moves, for a purge that cannot reach the tenant's
 * own storage. The attempts stay on record, because their sources still carry their marks.
 */
export async function purgeAbandonedTargets(
  services: Pick<FleetServices, 'owner' | 'registry' | 'log'>,
  key: string,
): Promise<void> {
  const { moves, placements } = services.registry;
  for (const attempt of await moves.ofTenant(key)) {
    if ((await moves.isUndecided(attempt)) || (await moves.decide(attempt)) !== 'abandoned')
      continue;
    for (const target of attempt.targets) {
      if (!(await placements.isUsedBy(key, target.id)))
        await removeCopy(services, attempt, 'abandoned', target);
    }
  }
}
