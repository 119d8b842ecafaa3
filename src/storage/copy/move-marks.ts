import { isLockTimeout } from '../../postgres/database-errors.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { MoveAttempt } from '../../registry/move-attempt-store.ts';
import type { Placement } from '../../registry/records.ts';
import { residentSql } from '../catalog/resident-sql.ts';
import type { CopySession } from './copy-session.ts';
import { tryPause } from './pause.ts';
import { takenOverError } from './begin-with-resident-lock.ts';

/*
 * What an attempt at a move writes into its sources and targets. Every step names the attempt, and
 * does nothing where another attempt has taken over.
 */

/** Marks a connection as the attempt's. Two 32-bit keys are what `pg_locks` shows unchanged. */
const TAG = `1818784118, hashtext($1) & 2147483647`;

export async function tagConnection(client: OwnerSession, { id }: MoveAttempt): Promise<void> {
  await client.query(`select pg_advisory_lock_shared(${TAG})`, [id]);
}

/** The connections of an instance that has vanished would keep their locks for a long time. */
export async function endConnections(client: OwnerSession, attempt: string): Promise<void> {
  await client.query(
    `select pg_terminate_backend(pid, 5000) from pg_locks
     where locktype = 'advisory' and objsubid = 2 and (classid::bigint, objid::bigint) = (${TAG})
       and database = (select oid from pg_database where datname = current_database())`,
    [attempt],
  );
}

/** Marks a fenced resident as the attempt's, unless it is another's or a kept copy. */
export async function claimTarget(
  client: OwnerSession,
  placement: Placement,
  { id, key }: MoveAttempt,
): Promise<boolean> {
  const { resident } = residentSql(placement, key);
  const { rowCount } = await client.query(
    `update leasehold_catalog.residents set move = $1
     where ${resident} and state = 'fenced' and move is null and not exists (
       select from leasehold_catalog.resident_details where ${resident} and closed is not null)`,
    [id],
  );
  return !!rowCount;
}

/** Lets the tenant work in a placement that the attempt has fenced or watches. */
export async function releaseFromMove(
  client: OwnerSession,
  placement: Placement,
  { id, key }: MoveAttempt,
): Promise<void> {
  const { resident, lock } = residentSql(placement, key);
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

/** Makes the sources log each change to the tenant's rows, from its next transaction on. */
export const startCapture = (sources: CopySession[], { id }: MoveAttempt): Promise<true> =>
  updateResidents(sources, `move = '${id}'`, 'true');

/** Makes the sources refuse the tenant's transactions. */
export const fenceSources = (sources: CopySession[], { id }: MoveAttempt): Promise<true> =>
  updateResidents(sources, `state = 'fenced'`, `move = '${id}'`);

async function updateResidents(
  sources: CopySession[],
  change: string,
  condition: string,
): Promise<true> {
  for (const { client, resident } of sources) {
    const { rowCount } = await client.query(
      `update leasehold_catalog.residents set ${change} where ${resident} and state = 'active' and ${condition}`,
    );
    if (!rowCount) throw takenOverError();
  }
  return true;
}

/** Deletes the changes that were logged for the attempt and not copied. */
export async function discardChanges(
  client: OwnerSession,
  { id, key }: MoveAttempt,
): Promise<void> {
  const text = 'delete from leasehold_catalog.changes where tenant = $1 and move = $2';
  await client.query(text, [key, id]);
}
