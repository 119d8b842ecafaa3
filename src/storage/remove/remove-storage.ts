import pg from 'pg';
import { LeaseholdError, messageOf } from '../../errors.ts';
import { dropDatabase, MAY_END_SESSIONS } from '../../postgres/drop-database.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { objectsIn } from '../search-path.ts';
import type { Placement } from '../../registry/records.ts';
import { listed } from '../../listed.ts';
import { upgradeCatalog } from '../maintain-placement.ts';
import { retry } from '../../scheduling/retry.ts';
import { deleteRows } from '../copy/rows.ts';
import { openCopySession, residentOf } from '../copy/copy-session.ts';
import { checkNoOutsideDependents } from './outside-dependents.ts';
import { inTransaction, withExistingDatabase, withServer } from '../owner-connections.ts';
import { residencyIn, type Residency } from '../catalog/residents.ts';
import type { Runtime } from '../../runtime.ts';

/** Why a copy may go. The registry can be older than the data, so the storage has to agree. */
export type Removal =
  | { because: 'unserved' }
  /** It is the side of that attempt which the tenant is not on. */
  | { because: 'moved'; attempt: string }
  /** An operator asked for it at that time, by the registry's clock. */
  | { because: 'purged'; askedAt: string };

const HAS_TABLES = `
  select from pg_class c join pg_namespace n on n.oid = relnamespace
  where relkind in ('r', 'p', 'm', 'f') and nspname !~ '^(pg_|information_schema$|leasehold_catalog$)'
    and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
  limit 1`;

const LOCK_TABLES = `
  select format('lock table %s', string_agg(objid::regclass::text, ', ')) as sql from (${objectsIn('$1::text')}) o
  where classid = 'pg_class'::regclass and exists (
    select from pg_class where oid = objid and relkind in ('r', 'p') and pg_has_role(relowner, 'usage'))
  having count(*) > 0`;

const FOREIGN_SESSIONS = `
  select format('process %s of %I', pid, rolname) as name from pg_stat_activity join pg_roles r on r.oid = usesysid
  where datname = $1 and not ${MAY_END_SESSIONS}`;

const SESSIONS_WAIT_MS = 5000;

class SessionsError extends LeaseholdError {}

export function agreesTo({ state, move, details }: Residency, removal: Removal): boolean {
  switch (removal.because) {
    case 'unserved':
      return move === null && (details?.unserved ?? state === 'fenced');
    case 'moved':
      return state === 'fenced' && move === removal.attempt;
    case 'purged':
      return !details?.revived_at || new Date(details.revived_at) <= new Date(removal.askedAt);
  }
}

/**
 * Removes one tenant's rows from a placement, and can be repeated. A schema or database is dropped
 * only if Leasehold created it for that tenant. An unmanaged one is never touched. Returns false,
 * with nothing removed, if the storage does not bear the reason out.
 */
export async function removeStorage(
  runtime: Runtime,
  placement: Placement,
  key: string,
  removal: Removal,
): Promise<boolean> {
  if (!placement.managed) return true;
  const ownDatabase = placement.created && placement.mode === 'database';
  const purging = removal.because === 'purged';
  let wasOpen = false;
  const agreed = await withExistingDatabase(runtime, placement, async (client) => {
    const residency = (await upgradeCatalog(client))
      ? await residencyIn(client, placement, key)
      : undefined;
    // Its creation was cut off, or it has been put to another use since.
    if (!residency) return !ownDatabase || !(await client.query(HAS_TABLES)).rowCount;
    if (!agreesTo(residency, removal)) return false;
    await client.query(`set leasehold.maintenance = 'on'`);
    await checkNoOutsideDependents(client, placement, key);
    // A fence would keep the tenant from being restored if the purge failed, so it goes without one.
    if (purging && !ownDatabase) return moveOut(client, placement, key, removal);
    if (ownDatabase) await awaitForeignSessions(runtime, client, placement);
    wasOpen = residency.state === 'active';
    if (!(await fence(client, placement, key, removal))) return false;
    return ownDatabase || moveOut(client, placement, key, removal);
  });
  if (agreed && ownDatabase) {
    await dropOwnDatabase(runtime, placement).catch(async (error: unknown) => {
      if (purging && wasOpen) await unfence(runtime, placement, key);
      throw error;
    });
  }
  return agreed ?? true;
}

/** The owner cannot end the sessions of other roles, such as the one in which a pooler looks up passwords. */
export async function awaitForeignSessions(
  { signal }: Runtime,
  client: OwnerSession,
  { database }: Placement,
): Promise<void> {
  const when = (error: unknown): boolean => error instanceof SessionsError;
  await retry({ forMs: SESSIONS_WAIT_MS, when, signal }, async () => {
    // Within a transaction, PostgreSQL would show the same sessions each time.
    await client.query('select pg_stat_clear_snapshot()');
    const { rows } = await client.query<{ name: string }>(FOREIGN_SESSIONS, [database]);
    if (rows.length === 0) return;
    const message = `The database ${database} cannot be dropped while these sessions are open in it: ${listed(rows.map(({ name }) => name))}. End them, and try again.`;
    throw new SessionsError('CONFLICT', message);
  });
}

async function dropOwnDatabase(runtime: Runtime, placement: Placement): Promise<void> {
  await withServer(runtime, placement, async (client) => {
    await awaitForeignSessions(runtime, client, placement);
    await dropDatabase(client, placement.database ?? '');
  });
}

/** A database that still answers after a failed drop is whole, so its tenant may be restored. */
async function unfence(runtime: Runtime, placement: Placement, key: string): Promise<void> {
  const { resident } = residentOf(placement, key);
  await withExistingDatabase(runtime, placement, (client) =>
    client.query(`update leasehold_catalog.residents set state = 'active' where ${resident}`),
  ).catch((error: unknown) => {
    const fields = { key, cause: messageOf(error) };
    runtime.log.warn(fields, 'could not reopen a database that a purge has failed to drop');
  });
}

/** Closes the placement to the tenant, if it still agrees with its row locked. */
export function fence(
  client: OwnerSession,
  placement: Placement,
  key: string,
  removal: Removal,
): Promise<boolean> {
  const { resident } = residentOf(placement, key);
  return inTransaction(client, async () => {
    if (!(await lockIfAgreed(client, placement, key, removal))) return false;
    await client.query(`update leasehold_catalog.residents set state = 'fenced' where ${resident}`);
    return true;
  });
}

async function lockIfAgreed(
  client: OwnerSession,
  placement: Placement,
  key: string,
  removal: Removal,
): Promise<boolean> {
  const { resident } = residentOf(placement, key);
  await client.query(`select from leasehold_catalog.residents where ${resident} for update`);
  const residency = await residencyIn(client, placement, key);
  return !!residency && agreesTo(residency, removal);
}

/**
 * Removes all or nothing: a failure closes the connection, which rolls back. Returns false if the
 * storage no longer agrees.
 */
async function moveOut(
  client: OwnerSession,
  placement: Placement,
  key: string,
  removal: Removal,
): Promise<boolean> {
  const { resident, lock } = residentOf(placement, key);
  const { schema } = placement;
  const session = placement.created ? undefined : await openCopySession(client, placement, key);
  // Waits for the transactions that were under way, and turns new ones away.
  await client.query(`begin isolation level read committed; select pg_advisory_xact_lock(${lock})`);
  if (!(await lockIfAgreed(client, placement, key, removal))) {
    await client.query('rollback');
    // Another run may have removed it meanwhile.
    return !(await residencyIn(client, placement, key));
  }
  if (session) {
    await deleteRows(session);
    await client.query(`delete from leasehold_catalog.residents where ${resident}`);
  } else {
    // With the tables locked, no view on them can appear between the check and the drop.
    const { rows } = await client.query<{ sql: string }>(LOCK_TABLES, [schema]);
    for (const { sql } of rows) await client.query(sql);
    await checkNoOutsideDependents(client, placement, key);
    await client.query(`drop schema if exists ${pg.escapeIdentifier(schema ?? '')} cascade`);
    await client.query('delete from leasehold_catalog.placements where schema = $1', [schema]);
  }
  await client.query(
    `delete from leasehold_catalog.changes c where tenant = $1 and not exists (
       select from leasehold_catalog.residents where tenant = $1 and move = c.move)`,
    [key],
  );
  await client.query('commit');
  return true;
}
