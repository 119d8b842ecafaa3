import { LeaseholdError } from '../../errors.ts';
import { MIGRATION_LOCK_KEY } from '../../postgres/migration-lock-key.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { retry } from '../../scheduling/retry.ts';
import { performance, sleep } from '../../timers.ts';

const WAIT_LIMIT_MS = 60_000;
const OPERATION_WAIT_LIMIT_MS = 60 * 60_000;
const POLL_MS = 25;

/** Other work kept the migration lock, so the migration has not begun. */
export class SchemaInUseError extends LeaseholdError {}

/** How long to wait for the lock: a minute for an admin request, and an hour in the background. */
export const migrationLockWaitMs = (inBackground: boolean): number =>
  inBackground ? OPERATION_WAIT_LIMIT_MS : WAIT_LIMIT_MS;

/** Polls, because a session that waits for a lock would deadlock with CREATE INDEX CONCURRENTLY. */
export async function acquireMigrationLock(
  client: OwnerSession,
  schema: string,
  waitMs = WAIT_LIMIT_MS,
): Promise<void> {
  const text = `select where pg_try_advisory_lock(${MIGRATION_LOCK_KEY})`;
  const deadline = performance.now() + waitMs;
  while (!(await client.query(text, [schema])).rowCount) {
    if (performance.now() > deadline) {
      throw new SchemaInUseError(
        'CONFLICT',
        `The schema ${schema} must be migrated first, but an export, a purge or another ` +
          'migration is using it. Try again when that has ended.',
      );
    }
    await sleep(POLL_MS);
  }
}

/** Waits for a running migration, and blocks new ones for the rest of the session. */
export async function shareMigrationLock(client: OwnerSession, schema: string): Promise<void> {
  const text = `select where pg_try_advisory_lock_shared(${MIGRATION_LOCK_KEY})`;
  const when = (error: unknown): boolean => error instanceof SchemaInUseError;
  await retry({ forMs: WAIT_LIMIT_MS, when }, async () => {
    const { rowCount } = await client.query(text, [schema]);
    if (!rowCount) throw new SchemaInUseError('CONFLICT', `${schema} is being migrated.`);
  });
}
