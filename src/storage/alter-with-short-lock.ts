import { isLockTimeout } from '../postgres/database-errors.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { retry } from '../scheduling/retry.ts';
import { performance } from '../timers.ts';

const WAIT_LIMIT_MS = 60_000;
const EXCLUSIVE_WAIT_MS = 200;

const LINKED_TABLES = `
  select oid::regclass::text as name from pg_class
  where (oid = $1::regclass or pg_has_role(relowner, 'usage')) and oid in (
    select $1::regclass::oid
    union select unnest(array[conrelid, confrelid]) from pg_constraint
    where contype = 'f' and $1::regclass in (conrelid, confrelid))
  order by oid`;

/**
 * The table and those linked to it by a foreign key: dropping a key or adding a partition locks
 * both ends. They are sorted by OID, so that two callers lock them without a deadlock.
 */
export async function linkedTables(client: OwnerSession, table: string): Promise<string[]> {
  const { rows } = await client.query<{ name: string }>(LINKED_TABLES, [table]);
  return rows.map(({ name }) => name);
}

/**
 * Alters a table that is in use, inside the caller's transaction if there is one. `tables` must
 * list every table that `sql` locks.
 *
 * Requests queue up behind a statement that waits for an exclusive lock, so we wait only briefly
 * and retry. But PostgreSQL cancels autovacuum only for a wait that lasts `deadlock_timeout` (a
 * second by default). So we first wait for the weaker lock that autovacuum holds, which blocks no
 * request.
 */
export async function alterWithShortLock(
  client: OwnerSession,
  tables: readonly string[],
  sql: string,
  waitLimitMs = WAIT_LIMIT_MS,
): Promise<void> {
  const deadline = performance.now() + waitLimitMs;
  const { inTransaction } = client;
  const { rows } = await client.query<{ lock_timeout: string }>('show lock_timeout');
  if (inTransaction) await client.query('savepoint leasehold_alter');
  await retry({ forMs: waitLimitMs, when: isLockTimeout }, () => {
    const leftMs = Math.max(1, Math.round(deadline - performance.now()));
    return client.query(`
      ${inTransaction ? 'rollback to leasehold_alter;' : ''}
      set local lock_timeout = ${leftMs};
      lock table ${tables.join(', ')} in share update exclusive mode;
      set local lock_timeout = ${EXCLUSIVE_WAIT_MS};
      ${sql};
      set local lock_timeout = '${rows[0]?.lock_timeout}'`);
  });
}
