import { messageOf } from '../errors.ts';
import { performance, sleep } from '../timers.ts';
import { causesOf, sqlStateOf } from './database-errors.ts';
import { isServerFull } from './server-full.ts';

const RETRY_MS = 250;

/**
 * Errors of the network, and PostgreSQL's for a server that is starting, stopping or crashing, or
 * has ended an idle session.
 */
const CODES = /^(ECONNREFUSED|ECONNRESET|EPIPE|ETIMEDOUT|EHOSTUNREACH|57P0[1235]|0800[16])$/;
/** For errors without a telling code: those of `pg`, our own, PgBouncer's and Neon's. */
const WORDS = [
  /^(timeout expired|Connection terminated unexpectedly)/,
  /^The database (stopped answering|did not answer)/,
  /server down|cannot connect to server|query_wait_timeout|server conn crashed/,
  /server login has been failing, (try again|cached error: connect)/,
  /the database system is /,
  /Couldn't connect to compute node/,
];

function isSignOfWaking(error: unknown): boolean {
  const code = sqlStateOf(error) ?? '';
  // A server creates its Unix socket when it starts.
  if (code === 'ENOENT') return (error as NodeJS.ErrnoException).syscall === 'connect';
  const message = messageOf(error);
  return CODES.test(code) || isServerFull(error) || WORDS.some((words) => words.test(message));
}

/**
 * Whether the error may end by itself once the server is up. A wrong password, an unknown host or
 * database, and a certificate that is not trusted do not.
 */
export const mayBeWaking = (error: unknown): boolean => causesOf(error).some(isSignOfWaking);

export interface WakeOptions {
  /** When to give up, by `performance.now()`. */
  deadline: number;
  /** Called with each error that is waited out. */
  onWait: (error: unknown) => void;
  /** Which errors to wait out. The default is `mayBeWaking`. */
  when?: (error: unknown) => boolean;
  signal?: AbortSignal | undefined;
}

/** Repeats `attempt` while the server may still be waking. At the deadline its error is thrown. */
export async function untilAwake<T>(
  { deadline, onWait, when = mayBeWaking, signal }: WakeOptions,
  attempt: () => Promise<T>,
): Promise<T> {
  while (true) {
    try {
      return await attempt();
    } catch (error) {
      if (!when(error) || performance.now() + RETRY_MS >= deadline) throw error;
      onWait(error);
    }
    await sleep(RETRY_MS, { signal }).catch(() => signal?.throwIfAborted());
  }
}
