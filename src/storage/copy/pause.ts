import { LeaseholdError } from '../../errors.ts';
import type { Log } from '../../log.ts';
import { isLockTimeout } from '../../postgres/database-errors.ts';
import { settlesWithin } from '../../scheduling/settles-within.ts';
import { performance, sleep } from '../../timers.ts';
import { awaitStreams, STREAMS_WAIT_MS } from './await-streams.ts';
import type { CopySession } from './copy-session.ts';

const TRIES = 30;
const FIRST_WAIT_MS = 200;
const LONGEST_PAUSE_MS = 2500;
/** The largest share of a pause that may be spent waiting for open transactions. */
const MAX_WAIT_SHARE = 0.8;

/**
 * The server ends a pause whose session has been silent for this long, as when this instance has
 * frozen or lost its network. A statement that takes this long during the pause fails.
 */
const STALL_LIMIT_MS = LONGEST_PAUSE_MS + 1000;

const limitStalls = (ms: number): string =>
  ['idle_session_timeout', 'idle_in_transaction_session_timeout', 'statement_timeout']
    .map((name) => `set ${name} = ${ms}`)
    .join('; ');

type Lockable = Pick<CopySession, 'client' | 'lock'>;

/**
 * While a pause lasts, the tenant has no transaction and its requests wait. A disconnect also ends
 * it.
 */
export interface Pause {
  /** When the pause was requested, as `performance.now()`. */
  readonly since: number;
  /** When the pause must end for the waiting requests to succeed. */
  readonly deadline: number;
  /** A second call does nothing. */
  end(): Promise<void>;
}

/**
 * Takes the resident's lock in each session. Undefined if a transaction still holds one after
 * `waitMs`.
 */
export async function tryPause(
  sessions: readonly Lockable[],
  waitMs: number,
  limitMs: number,
): Promise<Pause | undefined> {
  const since = performance.now();
  const held: Lockable[] = [];
  const end = async (): Promise<void> => {
    const unlock = ({ client, lock }: Lockable): Promise<unknown> =>
      client.query(`${limitStalls(0)}; select pg_advisory_unlock(${lock})`);
    await Promise.all(held.splice(0).map(unlock));
  };
  for (const session of sessions) {
    const leftMs = Math.max(1, Math.round(since + waitMs - performance.now()));
    try {
      await session.client.query(
        `${limitStalls(STALL_LIMIT_MS)}; set local lock_timeout = ${leftMs};
         select pg_advisory_lock(${session.lock})`,
      );
      held.push(session);
    } catch (error) {
      if (!isLockTimeout(error)) throw error;
      // The lock may have been granted just as the time ran out.
      held.push(session);
      await end();
      return undefined;
    }
  }
  return { since, deadline: since + limitMs, end };
}

/** Whether `work` succeeds before the pause must end. Throws if it fails by then. */
export async function endsInTime({ deadline }: Pause, work: Promise<unknown>): Promise<boolean> {
  const inTime = await settlesWithin(Math.max(0, deadline - performance.now()), work);
  if (inTime) await work;
  return inTime;
}

export interface PauseOptions<T> {
  /** How long a request waits for a paused tenant before it fails. */
  requestWaitLimitMs: number;
  signal?: AbortSignal | undefined;
  /** Runs before each try, while the tenant is not paused. */
  before?: () => Promise<void>;
  /** Runs during the pause. If it returns undefined, the pause ends and is tried again. */
  during: (pause: Pause) => Promise<T | undefined>;
}

/**
 * Pauses the tenant and runs `during`. Each try waits longer for open transactions, and a pause is
 * planned to last at most half as long as a request waits. The tenant runs freely between tries.
 */
export async function whilePaused<T>(
  log: Log,
  sessions: readonly CopySession[],
  { requestWaitLimitMs, signal, before, during }: PauseOptions<T>,
): Promise<T> {
  const limitMs = Math.min(requestWaitLimitMs / 2, LONGEST_PAUSE_MS);
  const streamsDeadline = performance.now() + STREAMS_WAIT_MS;
  let obstacle = '';
  for (let tries = 0; tries < TRIES; tries++) {
    const waitMs = Math.min(FIRST_WAIT_MS * 2 ** tries, MAX_WAIT_SHARE * limitMs);
    await awaitStreams(sessions, streamsDeadline, signal);
    await before?.();
    const pause = await tryPause(sessions, waitMs, limitMs);
    const result = pause ? await during(pause) : undefined;
    // Ignored: a connection that has failed holds no pause, and its next statement reports it.
    await pause?.end().catch(() => {});
    if (result !== undefined) return result;
    obstacle = pause ? 'it writes faster than its changes are copied' : 'a transaction stays open';
    log.info({ tries: tries + 1, obstacle }, 'a tenant could not be paused briefly enough yet');
    await sleep(2 * waitMs, { signal });
  }
  throw new LeaseholdError(
    'CONFLICT',
    `The tenant could not be paused briefly enough in ${TRIES} tries: ${obstacle}. Try again when it is quieter.`,
  );
}
