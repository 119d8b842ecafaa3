import { isLockTimeout } from '../../postgres/database-errors.ts';
import { streamLock } from '../../postgres/stream-lock.ts';
import { performance } from '../../timers.ts';
import type { CopySession } from './copy-session.ts';

/** The wait is made in steps of this length, so that an abort is noticed. */
const STEP_MS = 1000;

/** How long the tries at one pause wait for streams in all. A stream lets go within about 60 s. */
export const STREAMS_WAIT_MS = 120_000;

/**
 * Waits until the tenant's long streams have ended their transactions, which they do when they
 * notice this wait. The tenant's other requests go on meanwhile. Returns at `deadline`, a value of
 * `performance.now()`, even if a stream is left: the pause then treats it as any open transaction.
 */
export async function awaitStreams(
  sessions: readonly Pick<CopySession, 'client' | 'tenant'>[],
  deadline: number,
  signal: AbortSignal | undefined,
): Promise<void> {
  for (const { client, tenant } of sessions) {
    const wait = `set local lock_timeout = ${STEP_MS}; select pg_advisory_xact_lock(${streamLock(tenant)})`;
    while (performance.now() < deadline) {
      signal?.throwIfAborted();
      try {
        await client.query(wait);
        break;
      } catch (error) {
        if (!isLockTimeout(error)) throw error;
      }
    }
  }
}
