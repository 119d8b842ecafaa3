import type { OwnerSession } from '../postgres/owner-session.ts';
import { isLockTimeout, retry } from './move/retry.ts';

const PATIENCE_MS = 60_000;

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
  const steps = [
    `set local lock_timeout = ${PATIENCE_MS}`,
    `lock table ${table} in share update exclusive mode`,
    'set local lock_timeout = 200',
    sql,
    'set local lock_timeout = 0',
  ];
  if (client.inTransaction) {
    await client.query('savepoint leasehold_alter');
    steps.unshift('rollback to leasehold_alter');
  }
  await retry({ forMs: PATIENCE_MS, when: isLockTimeout }, () => client.query(steps.join('; ')));
}
