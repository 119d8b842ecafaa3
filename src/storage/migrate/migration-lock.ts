import { setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError } from '../../errors.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { retry } from '../../scheduling/retry.ts';

/**
 * The key of the schema `$1`'s advisory lock. A migration holds it exclusively, and copies share
 * it.
 */
const MIGRATION_LOCK = `hashtextextended('leasehold migrate ' || $1, 0)`;

const WAIT_LIMIT_MS = 60_000;
const POLL_MS = 25;

const beingMigratedError = (schema: string): LeaseholdError =>
  new LeaseholdError('CONFLICT', `${schema} is being migrated.`);

/** Polls, because a session that waits for a lock would deadlock with CREATE INDEX CONCURRENTLY. */
export async function acquireMigrationLock(client: OwnerSession, schema: string): Promise<void> {
  const text = `select where pg_try_advisory_lock(${MIGRATION_LOCK})`;
  const deadline = Date.now() + WAIT_LIMIT_MS;
  while (!(await client.query(text, [schema])).rowCount) {
    if (Date.now() > deadline) throw beingMigratedError(schema);
    await sleep(POLL_MS);
  }
}

/** Waits for a running migration, and blocks new ones for the rest of the session. */
export async function shareMigrationLock(client: OwnerSession, schema: string): Promise<void> {
  const text = `select where pg_try_advisory_lock_shared(${MIGRATION_LOCK})`;
  const when = (error: unknown): boolean => error instanceof LeaseholdError;
  await retry({ forMs: WAIT_LIMIT_MS, when }, async () => {
    const { rowCount } = await client.query(text, [schema]);
    if (!rowCount) throw beingMigratedError(schema);
  });
}
