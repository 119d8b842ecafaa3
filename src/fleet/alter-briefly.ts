import type { OwnerSession } from '../postgres/owner-session.ts';
import { isLockTimeout, retry } from './move/retry.ts';

const WAIT_LIMIT_MS = 60_000;
const EXCLUSIVE_WAIT_MS = 200;

/**
 * Alters a table that is in use, inside the caller's transaction if there is one.
 *
 * Requests queue behind a wait for the table's exclusive lock, so that wait is short and repeated.
 * But autovacuum gives way only to a wait of a second or more. So we first wait for the weaker lock
 * that autovacuum holds, which keeps no request waiting.
 */
export async function alterBriefly(
  client: OwnerSession,
  table: string,
  sql: string,
): Promise<void> {
  const deadline = performance.now() + WAIT_LIMIT_MS;
  const { inTransaction } = client;
  if (inTransaction) await client.query('savepoint leasehold_alter');
  await retry({ forMs: WAIT_LIMIT_MS, when: isLockTimeout }, () => {
    const leftMs = Math.max(1, Math.round(deadline - performance.now()));
    return client.query(`
      ${inTransaction ? 'rollback to leasehold_alter;' : ''}
      set local lock_timeout = ${leftMs};
      lock table ${table} in share update exclusive mode;
      set local lock_timeout = ${EXCLUSIVE_WAIT_MS};
      ${sql};
      set local lock_timeout = 0`);
  });
}
