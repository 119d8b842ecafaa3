import { setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError } from '../../errors.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { Unfinished } from '../../registry/operations/operation.ts';
import type { Runtime } from '../../runtime.ts';
import { readMirror } from '../../storage/catalog/placement-history.ts';
import { closeCopy } from '../../storage/catalog/close-copy.ts';
import { removeStorage } from '../../storage/remove/remove-storage.ts';
import { isLive, readResidency, withCatalog } from '../../storage/catalog/residents.ts';
import {
  decide,
  forgetAttempt,
  isInUse,
  isUndecided,
  openAttempts,
  switchOver,
} from '../../registry/move-attempts.ts';
import type { MoveAttempt, MoveOutcome } from '../../registry/move-attempts.ts';
import { tryPause } from '../../storage/copy/pause.ts';
import { isLockTimeout } from '../../scheduling/retry.ts';
import { residentOf } from '../../storage/copy/copy-session.ts';

/** Dropping a database cuts its connections, so requests that were on their way get this long. */
const GRACE_MS = 500;

/** Marks a connection as the attempt's. Two 32-bit keys are what `pg_locks` shows unchanged. */
const TAG = `1818784118, hashtext($1) & 2147483647`;

export async function tagConnection(client: OwnerSession, { id }: MoveAttempt): Promise<void> {
  await client.query(`select pg_advisory_lock_shared(${TAG})`, [id]);
}

/** Lets the tenant work in a placement that the attempt has fenced or watches. */
export async function reopen(
  client: OwnerSession,
  placement: Placement,
  { id, key }: MoveAttempt,
): Promise<void> {
  const { resident, lock } = residentOf(placement, key);
  const update = `set local lock_timeout = 200;
    update leasehold_catalog.residents set state = 'active', move = null where ${resident} and move = '${id}'`;
  try {
    await client.query(update);
  } catch (error) {
    if (!isLockTimeout(error)) throw error;
    // Overlapping repeatable-read transactions can keep the row locked without a gap.
    const pause = await tryPause([{ client, lock }], 500, 500);
    await client.query(update);
    await pause?.end();
  }
}

/**
 * Abandons the attempt unless it has switched, and lets the tenant serve on the side that it is on.
 * Like `clearAway`, anyone may do this at any time, and more than once.
 */
export async function conclude(runtime: Runtime, attempt: MoveAttempt): Promise<MoveOutcome> {
  const { id, key, sources, targets } = attempt;
  if (await isUndecided(runtime, attempt)) {
    await followOpenTargets(runtime, attempt).catch((cause: unknown) => {
      throw new Unfinished(cause);
    });
  }
  // Without a record this is a late run, which undoes only what it did after it was abandoned.
  const outcome = (await decide(runtime, attempt)) ?? 'abandoned';
  for (const placement of outcome === 'switched' ? targets : sources) {
    if (!(await isInUse(runtime, key, placement.id))) continue;
    await withCatalog(runtime, placement, async (client) => {
      await endConnections(client, id);
      await reopen(client, placement, attempt);
      await client.query('delete from leasehold_catalog.changes where tenant = $1 and move = $2', [
        key,
        id,
      ]);
    }).catch((cause: unknown) => {
      throw new Unfinished(cause);
    });
  }
  return outcome;
}

/**
 * A registry that was restored can have an attempt as undecided that has long since switched. Only a
 * switch opens a target, so if one is open the registry is pointed at the targets again.
 */
async function followOpenTargets(runtime: Runtime, attempt: MoveAttempt): Promise<void> {
  const { id, key, sources, targets } = attempt;
  let sourcesAreOpen = true;
  for (const source of sources)
    sourcesAreOpen &&= isLive(await readResidency(runtime, source, key));
  let switched = false;
  for (const target of targets) {
    const residency = await readResidency(runtime, target, key).catch((error: unknown) => {
      // A switch closes the sources first, so open ones need not wait for a target that is down.
      if (!sourcesAreOpen) throw error;
      return undefined;
    });
    // Both sides are open if the sources were restored too, or if two servers name one database.
    switched ||= isLive(residency) && (!sourcesAreOpen || residency.details?.move === id);
  }
  if (!switched) return;
  const tenant = (await runtime.registry.byKey(key)) as TenantRecord;
  // A source that is open may have been written to since it was restored, so it is kept.
  for (const source of sources) await closeCopy(runtime, tenant, source, 'superseded');
  for (const target of targets) {
    const login = runtime.addresses.login(target).user;
    const mirror = await withCatalog(runtime, target, (client) =>
      readMirror(client, target, login),
    );
    await runtime.registry.addPlacement(target);
    await runtime.registry.updatePlacement(target.id, mirror ?? {});
  }
  await switchOver(runtime, attempt);
}

/**
 * Removes the tenant from the side that it is not on, and forgets the attempt. Unless the tenant is
 * being purged, it throws while no other copy is known to be live. Returns false if a copy had to stay.
 */
export async function clearAway(
  runtime: Runtime,
  attempt: MoveAttempt,
  outcome: MoveOutcome,
  purging = false,
): Promise<boolean> {
  const { id, key, sources, targets } = attempt;
  const left = outcome === 'switched' ? sources : targets;
  if (outcome === 'switched' && left.some(({ mode }) => mode === 'database')) await sleep(GRACE_MS);
  let removed = true;
  for (const placement of left) {
    if (await isInUse(runtime, key, placement.id)) continue;
    if (!purging) await checkLivesElsewhere(runtime, key, placement);
    await withCatalog(runtime, placement, async (client) => {
      await endConnections(client, id);
      // A target may have been prepared, and not yet marked.
      if (outcome === 'abandoned') await claimTarget(client, placement, attempt);
    });
    if (!(await removeStorage(runtime, placement, key, { because: 'moved', attempt: id })))
      removed = false;
  }
  await forgetAttempt(runtime, attempt, left);
  return removed;
}

/** A refusal to remove what may be the last copy. */
export class LastCopyError extends LeaseholdError {}

async function checkLivesElsewhere(
  runtime: Runtime,
  key: string,
  { store }: Placement,
): Promise<void> {
  const tenant = await runtime.registry.byKey(key);
  const home = tenant?.placements?.[store];
  if (home && isLive(await readResidency(runtime, home, key))) return;
  throw new LastCopyError(
    'CONFLICT',
    'The tenant does not live where the registry says, so this may be its last copy.',
  );
}

/** Marks a fenced resident as the attempt's, unless it is another's or a kept copy. */
export async function claimTarget(
  client: OwnerSession,
  placement: Placement,
  { id, key }: MoveAttempt,
): Promise<boolean> {
  const { resident } = residentOf(placement, key);
  const { rowCount } = await client.query(
    `update leasehold_catalog.residents set move = $1
     where ${resident} and state = 'fenced' and move is null and not exists (
       select from leasehold_catalog.resident_details where ${resident} and closed is not null)`,
    [id],
  );
  return !!rowCount;
}

/** The connections of an instance that has vanished would keep their locks for a long time. */
async function endConnections(client: OwnerSession, attempt: string): Promise<void> {
  await client.query(
    `select pg_terminate_backend(pid, 5000) from pg_locks
     where locktype = 'advisory' and objsubid = 2 and (classid::bigint, objid::bigint) = (${TAG})
       and database = (select oid from pg_database where datname = current_database())`,
    [attempt],
  );
}

/** For a purge: removes every copy that the tenant's earlier moves have left, or throws. The caller holds its lock. */
export async function settleMoves(runtime: Runtime, key: string): Promise<void> {
  for (const attempt of await openAttempts(runtime, key))
    await clearAway(runtime, attempt, await conclude(runtime, attempt), true);
}
