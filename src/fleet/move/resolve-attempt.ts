import { ResumeLater } from '../../operations/operation-errors.ts';
import type { MoveAttempt, MoveOutcome } from '../../registry/move-attempt-store.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { closeCopy } from '../../storage/catalog/close-copy.ts';
import { readMigrationState } from '../../storage/catalog/placement-history.ts';
import { isServingCopy } from '../../storage/catalog/resident-record.ts';
import { readResident } from '../../storage/catalog/residents.ts';
import { withCatalog } from '../../storage/catalog/upgrade-catalog.ts';
import { discardChanges, endConnections, releaseFromMove } from '../../storage/copy/move-marks.ts';
import type { FleetServices } from '../services.ts';

/**
 * Abandons the attempt unless it has switched, and lets the tenant serve on the side that it is on.
 * Like `clearAway`, anyone may do this at any time, and more than once.
 */
export async function resolveAttempt(
  services: Pick<FleetServices, 'owner' | 'registry'>,
  attempt: MoveAttempt,
): Promise<MoveOutcome> {
  const { id, key, sources, targets } = attempt;
  if (await services.registry.moves.isUndecided(attempt)) {
    await switchIfTargetIsLive(services, attempt).catch((cause: unknown) => {
      throw new ResumeLater(cause);
    });
  }
  // Without a record this is a late run, which undoes only what it did after it was abandoned.
  const outcome = (await services.registry.moves.decide(attempt)) ?? 'abandoned';
  for (const placement of outcome === 'switched' ? targets : sources) {
    if (!(await services.registry.placements.isUsedBy(key, placement.id))) continue;
    await withCatalog(services.owner, placement, async (client) => {
      await endConnections(client, id);
      await releaseFromMove(client, placement, attempt);
      await discardChanges(client, attempt);
    }).catch((cause: unknown) => {
      throw new ResumeLater(cause);
    });
  }
  return outcome;
}

/**
 * A registry that was restored can have an attempt as undecided that has long since switched. Only a
 * switch opens a target, so if one is open the registry is pointed at the targets again.
 */
async function switchIfTargetIsLive(
  services: Pick<FleetServices, 'owner' | 'registry'>,
  attempt: MoveAttempt,
): Promise<void> {
  const { id, key, sources, targets } = attempt;
  let sourcesAreOpen = true;
  for (const source of sources)
    sourcesAreOpen &&= isServingCopy(await readResident(services.owner, source, key));
  let switched = false;
  for (const target of targets) {
    const residency = await readResident(services.owner, target, key).catch((error: unknown) => {
      // A switch closes the sources first, so open ones need not wait for a target that is down.
      if (!sourcesAreOpen) throw error;
      return undefined;
    });
    // Both sides are open if the sources were restored too, or if two servers name one database.
    switched ||= isServingCopy(residency) && (!sourcesAreOpen || residency.details?.move === id);
  }
  if (!switched) return;
  const tenant = (await services.registry.tenants.byKey(key)) as TenantRecord;
  // A source that is open may have been written to since it was restored, so it is kept.
  for (const source of sources) await closeCopy(services.owner, tenant, source, 'superseded');
  for (const target of targets) {
    const login = services.owner.addresses.login(target).user;
    const mirror = await withCatalog(services.owner, target, (client) =>
      readMigrationState(client, target, login),
    );
    await services.registry.placements.add(target);
    await services.registry.placements.update(target.id, mirror ?? {});
  }
  await services.registry.moves.switchOver(attempt);
}
