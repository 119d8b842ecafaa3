import type { BudgetRequester, Loan } from '../scheduling/budget.ts';
import { performance } from '../timers.ts';
import { MAX_IDLE_RETRIES, SHORTEST_TIMEOUT_MS, type Connection } from './connection.ts';
import { borrow, type Endpoint } from './endpoint.ts';
import { isReadOnlyRefusal, SERVER_IS_READ_ONLY } from './read-only-server.ts';

/** Ends the search behind a pooler that keeps handing out the same old server connections. */
const MAX_CLOSED = 32;

/** Selects a `ServerSession`. */
export const INSPECT_SESSION = `select ${SERVER_IS_READ_ONLY} as "readOnly",
    extract(epoch from pg_catalog.clock_timestamp() - backend_start)::float8 * 1000 as "ageMs"
  from pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())`;

export interface ServerSession {
  readOnly?: boolean;
  /** Null if the server does not show it. */
  ageMs?: number | null;
}

/**
 * Rolls back, and describes the server's side of the connection. The result is empty if that fails.
 * Behind a pooler it leaves a transaction open: a pooler closes its server connection only if the
 * client disconnects during one.
 */
export async function inspectSession(connection: Connection): Promise<ServerSession> {
  const texts = [
    connection.inTransaction && 'rollback',
    connection.proxied && 'begin',
    INSPECT_SESSION,
  ];
  const statements = texts.filter((text) => text !== false).map((text) => ({ text }));
  const { result } = await connection.run(statements, statements.length - 1, SHORTEST_TIMEOUT_MS);
  return result.rows[0] ?? {};
}

/**
 * One caller's search for a writable server, after `REFUSE_READ_ONLY_SERVER` has failed. Sessions
 * that are older than the search are closed, since the address may lead elsewhere by now. A newer
 * one that is read-only too shows that it does not.
 */
export class PrimarySearch {
  /** True once the caller should make do with the read-only server. */
  ended = false;
  readonly #beganAt = performance.now();
  #closed = 0;

  /** Counts a session that was refused. Returns whether it is read-only and newer than the search. */
  record({ readOnly, ageMs }: ServerSession): boolean {
    const isNew = !!readOnly && (ageMs ?? Infinity) <= performance.now() - this.#beganAt;
    this.#closed++;
    this.ended = isNew || this.#closed >= MAX_CLOSED;
    return isNew;
  }

  /** Releases a connection that was refused. The caller then borrows another. */
  async leave(endpoint: Endpoint, loan: Loan<Connection>): Promise<void> {
    const { connection } = loan;
    const isNew = this.record(await inspectSession(connection));
    if (this.ended) endpoint.readOnly.confirm();
    // Only a change of the whole server makes an open session read-only. A session that has always
    // been so may be to the one database that is, which must not cost the others their connections.
    else if (!connection.proxied)
      endpoint.budget().retire(connection.wasWritable ? undefined : endpoint);
    loan.release(isNew && connection.reusable);
  }
}

/**
 * Lends `work` a connection. If `checksServer` is true, `work` must begin by sending
 * `REFUSE_READ_ONLY_SERVER`, and is called again with another connection if it throws that error.
 * The connection is closed unless `work` releases it.
 *
 * `work` calls `onBegun` once the server has answered it. If the session turns out to have expired
 * before that, `work` is called again too.
 */
export async function onPrimary<T>(
  endpoint: Endpoint,
  requester: BudgetRequester,
  work: (loan: Loan<Connection>, checksServer: boolean, onBegun: () => void) => Promise<T>,
): Promise<T> {
  let search: PrimarySearch | undefined;
  let idleRetries = 0;
  while (true) {
    const loan = await borrow(endpoint, requester);
    const checksServer = !search?.ended && !endpoint.readOnly.confirmed;
    const progress = { begun: false };
    try {
      const result = await work(loan, checksServer, () => {
        progress.begun = true;
      });
      loan.connection.wasWritable ||= checksServer;
      return result;
    } catch (error) {
      const neverRan = loan.connection.expiredIdle && !progress.begun;
      if (neverRan && idleRetries++ < MAX_IDLE_RETRIES) continue;
      if (!checksServer || !isReadOnlyRefusal(error)) throw error;
      search ??= new PrimarySearch();
      await search.leave(endpoint, loan);
    } finally {
      loan.release(false);
    }
  }
}
