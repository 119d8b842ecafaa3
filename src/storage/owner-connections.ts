import type { Addresses } from '../serving/addresses.ts';
import { LeaseholdError } from '../errors.ts';
import { isMissingDatabase } from '../postgres/database-errors.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import type { Servers } from '../postgres/servers.ts';
import type { Placement } from '../registry/records.ts';
import { performance, sleep } from '../timers.ts';

type Work<T> = (client: OwnerSession) => Promise<T>;

/**
 * How long to wait for a free connection: briefly for an admin request, longer for a background
 * operation.
 */
const REQUEST_WAIT_LIMIT_MS = 30_000;
const OPERATION_WAIT_LIMIT_MS = 10 * 60_000;
const RETRY_MS = 50;

/** An interrupted DROP DATABASE leaves a database with this limit, which nobody can connect to. */
const IS_USABLE = 'select from pg_database where datname = $1 and datconnlimit <> -2';

/** Opens connections as the owner. They count against the same budgets as those of requests. */
export class OwnerConnections {
  readonly servers: Servers;
  readonly addresses: Addresses;
  /** Set for a background operation. When it aborts, the connections in use are closed. */
  readonly signal: AbortSignal | undefined;
  readonly #closed: AbortSignal;

  /**
   * `closed` aborts when the instance shuts down, after which `servers` refuses every connection.
   */
  constructor(servers: Servers, addresses: Addresses, closed: AbortSignal, signal?: AbortSignal) {
    this.servers = servers;
    this.addresses = addresses;
    this.signal = signal;
    this.#closed = closed;
  }

  /** Returns a copy whose work also stops when `signal` aborts. */
  until(signal: AbortSignal): OwnerConnections {
    const either = this.signal ? AbortSignal.any([signal, this.signal]) : signal;
    return new OwnerConnections(this.servers, this.addresses, this.#closed, either);
  }

  /** Runs `work` on a connection to the placement's database. If the budget is full, it waits. */
  async withDatabase<T>(placement: Placement, work: Work<T>): Promise<T> {
    const { servers, addresses, signal } = this;
    const deadline = performance.now() + (signal ? OPERATION_WAIT_LIMIT_MS : REQUEST_WAIT_LIMIT_MS);
    let began = false;
    const begin: Work<T> = (client) => {
      began = true;
      return work(client);
    };
    for (;;) {
      try {
        return await servers.withClient(addresses.ownerEndpoint(placement), begin, { signal });
      } catch (error) {
        if (began || !this.isBudgetFull(error) || performance.now() > deadline) throw error;
      }
      await sleep(RETRY_MS, { signal });
    }
  }

  /**
   * Runs `work` in the database that the server's URL names, from which others are created and
   * dropped.
   */
  withServer<T>(placement: Placement, work: Work<T>): Promise<T> {
    return this.withDatabase({ ...placement, database: null }, work);
  }

  /** Like `withDatabase`, but returns undefined if the database does not exist. */
  async withExistingDatabase<T>(placement: Placement, work: Work<T>): Promise<T | undefined> {
    const { server, database } = placement;
    // A pooler keeps a client waiting for a database that is gone, so we ask the server first.
    if (server !== null && database !== null) {
      const found = await this.withServer(placement, (client) =>
        client.query(IS_USABLE, [database]),
      );
      if (!found.rowCount) return undefined;
    }
    try {
      return await this.withDatabase(placement, work);
    } catch (error) {
      if (!isMissingDatabase(error)) throw error;
      return undefined;
    }
  }

  /** Whether the error means only that no connection was free, so that a retry may succeed. */
  isBudgetFull(error: unknown): boolean {
    return (
      !this.#closed.aborted &&
      error instanceof LeaseholdError &&
      (error.code === 'TENANT_BUSY' || error.code === 'POOL_EXHAUSTED')
    );
  }
}
