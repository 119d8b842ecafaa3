import type { Socket } from 'node:net';
import pg from 'pg';
import { LeaseholdError } from '../errors.ts';
import { settlesWithin } from '../scheduling/settles-within.ts';
import { untilAborted } from '../scheduling/until-aborted.ts';
import { clearTimeout, performance, setTimeout } from '../timers.ts';
import { SHORTEST_TIMEOUT_MS, type Connection } from './connection.ts';
import { borrow, type Endpoint } from './endpoint.ts';

/** A statement that has had no answer for this long is checked on, and then again and again. */
const CHECK_INTERVAL_MS = 1000;
/** A connection is given up once its checks have failed for this many connect timeouts. */
const TIMEOUTS_TO_GIVE_UP = 2;
/** How long aborted work waits for the server to roll back and close the connection. */
const CLOSE_WAIT_MS = 1000;
/** The checks queue under a name of their own, so that the work they watch cannot hold them up. */
const CHECKER = { tenant: 'connection check', maxWaiting: Infinity };
/** The state is null or `disabled` if the server does not show it. That counts as working. */
const IS_WORKING = `select from pg_catalog.pg_stat_get_activity($1)
  where state is null or not pg_catalog.starts_with(state, 'idle')`;

export interface Supervision {
  endpoint: Endpoint;
  connectTimeoutMs: number;
  signal: AbortSignal | undefined;
}

/**
 * Runs work that may rightly take hours on one connection, such as a migration, and makes sure
 * that it ends. If the server stops answering, the statement fails with `TENANT_UNAVAILABLE`. If
 * the signal aborts, the statement is cancelled and the connection is closed, even if `work` is
 * waiting for something else.
 */
export async function supervise<T>(
  connection: Connection,
  { endpoint, connectTimeoutMs, signal }: Supervision,
  work: () => Promise<T>,
): Promise<T> {
  signal?.throwIfAborted();
  const stopWatching = watch(connection, endpoint, TIMEOUTS_TO_GIVE_UP * connectTimeoutMs);
  try {
    return await untilAborted(signal, work());
  } catch (error) {
    // Waiting for the close means that whoever cleans up next sees all that this work has done.
    if (signal?.aborted) {
      await settlesWithin(CLOSE_WAIT_MS, connection.close());
      connection.client.connection.stream.destroy();
    }
    throw error;
  } finally {
    stopWatching();
  }
}

/** Destroys the connection if its server stops answering. Returns a function that ends the watch. */
function watch(connection: Connection, endpoint: Endpoint, giveUpMs: number): () => void {
  const client = connection.client as Connection['client'] & { readyForQuery: boolean };
  const socket = client.connection.stream as Socket;
  const traffic = (): number => socket.bytesRead + socket.bytesWritten;
  let lastTraffic = traffic();
  let failingSince: number | undefined;
  let stopped = false;
  // Unread bytes mean that the server has answered, and the reader of a COPY is slow.
  const isUnanswered = (): boolean =>
    !client.readyForQuery && socket.readableLength === 0 && traffic() === lastTraffic;
  const check = async (): Promise<void> => {
    const began = performance.now();
    const failed = isUnanswered() && (await isAbandoned(connection, endpoint));
    if (stopped) return;
    failingSince = failed && isUnanswered() ? (failingSince ?? began) : undefined;
    lastTraffic = traffic();
    // Measured to this check's start, so that one slow check alone never gives up.
    if (began - (failingSince ?? began) < giveUpMs) return void timer.refresh();
    socket.destroy(new LeaseholdError('TENANT_UNAVAILABLE', 'The database stopped answering.'));
  };
  const timer = setTimeout(() => void check(), CHECK_INTERVAL_MS).unref();
  return () => {
    stopped = true;
    clearTimeout(timer);
  };
}

/**
 * Asks over a second connection whether the first one's statement is still running. True if it is
 * not, or if the server cannot be reached. False if that cannot be told.
 */
async function isAbandoned({ client, proxied }: Connection, endpoint: Endpoint): Promise<boolean> {
  try {
    // With a key of its own, a failed connect is reported at once. Otherwise the budget would wait
    // for the silent connection to become free.
    const loan = await borrow({ ...endpoint, key: `${endpoint.key} check` }, CHECKER);
    const question = { text: IS_WORKING, values: [proxied ? 0 : client.processID] };
    const { error, result } = await loan.connection.run([question], 0, SHORTEST_TIMEOUT_MS);
    loan.release(!error);
    // A pooler hides the process id, and keeps a query waiting while its pool is full. So behind
    // one, only a failure to connect counts.
    if (proxied) return false;
    return error ? !(error instanceof pg.DatabaseError) : result.rowCount === 0;
  } catch (error) {
    // A full budget proves nothing, and a server that refuses a login is alive.
    const { code, cause } = error as LeaseholdError;
    return code === 'TENANT_UNAVAILABLE' && !(cause instanceof pg.DatabaseError);
  }
}
