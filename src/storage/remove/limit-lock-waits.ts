import { formatList } from '../../format-list.ts';
import { isLockTimeout } from '../../postgres/database-errors.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { Placement } from '../../registry/records.ts';
import { sleep } from '../../timers.ts';
import { residentSql } from '../catalog/resident-sql.ts';
import { StorageInUseError } from './storage-in-use-error.ts';

/** How long a removal waits for any one lock. */
export const REMOVAL_LOCK_TIMEOUT_MS = 30_000;
/** A transaction that ends within this time is an ordinary request, and is not named. */
const SAMPLE_GAP_MS = 500;

/** SQL that describes `a`, a row of `pg_stat_activity`. Every role may see these columns. */
export const SESSION_NAME = `concat('process ', a.pid, ' of ' || quote_ident(a.usename),
  ' (' || nullif(a.application_name, '') || ')')`;

/** SQL that describes `x`, a row of `pg_prepared_xacts`. */
export const PREPARED_NAME = `format('the prepared transaction %L of %s', x.gid, x.owner)`;

/**
 * Selects the transactions that hold the resident's lock, or a lock in the catalog or the schema
 * `$1`. A plain reader counts only if `$2` says that the schema is to be dropped.
 */
const lockHolders = (residentLock: string): string => `
  with locks as (select * from pg_locks where granted and pid is distinct from pg_backend_pid())
  select distinct l.virtualtransaction as id, coalesce(
    (select ${SESSION_NAME} from pg_stat_activity a where a.pid = l.pid),
    (select ${PREPARED_NAME} from locks own join pg_prepared_xacts x on x.transaction = own.transactionid
      where own.virtualtransaction = l.virtualtransaction limit 1)) as name
  from locks l left join pg_class c on c.oid = l.relation
    left join pg_namespace n on n.oid = case l.classid when 'pg_namespace'::regclass then l.objid else c.relnamespace end
  where l.database = (select oid from pg_database where datname = current_database())
    and (locktype = 'advisory' and (l.classid::bigint << 32 | l.objid::bigint) = ${residentLock}
      or nspname = $1 and $2 or nspname in ($1, 'leasehold_catalog') and mode <> 'AccessShareLock')
  order by name`;

interface LockHolder {
  id: string;
  /** Null if the session has ended meanwhile. */
  name: string | null;
}

/**
 * Runs `work`, which checks or removes a tenant's storage. If it waits too long for a lock, its
 * transaction is rolled back, and the error names the sessions that hold locks there.
 */
export async function limitLockWaits<T>(
  client: OwnerSession,
  placement: Placement,
  key: string,
  work: () => Promise<T>,
): Promise<T> {
  await client.query(`set lock_timeout = ${REMOVAL_LOCK_TIMEOUT_MS}`);
  try {
    return await work();
  } catch (cause) {
    if (!isLockTimeout(cause)) throw cause;
    await client.query('rollback');
    const names = await lastingLockHolders(client, placement, key);
    const advice =
      names.length > 0
        ? `These hold locks there: ${formatList(names)}. End them, and try again.`
        : 'Try again.';
    throw new StorageInUseError(
      'CONFLICT',
      `The tenant cannot be removed from the schema ${placement.schema}, because a lock was not released in time. ${advice}`,
      { cause },
    );
  }
}

async function lastingLockHolders(
  client: OwnerSession,
  placement: Placement,
  key: string,
): Promise<string[]> {
  const text = lockHolders(residentSql(placement, key).lock);
  const sample = async (): Promise<LockHolder[]> =>
    (await client.query<LockHolder>(text, [placement.schema, placement.created])).rows;
  const earlier = new Set((await sample()).map(({ id }) => id));
  await sleep(SAMPLE_GAP_MS);
  return (await sample()).flatMap(({ id, name }) => (name && earlier.has(id) ? name : []));
}
