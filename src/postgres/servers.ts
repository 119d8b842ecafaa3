import { createHash } from 'node:crypto';
import type pg from 'pg';
import type { Log } from '../log.ts';
import type { Address, Settings } from '../config/settings.ts';
import { LeaseholdError, messageOf } from '../errors.ts';
import { Budget, type BudgetStats } from '../scheduling/budget.ts';
import { systemClock } from '../scheduling/clock.ts';
import { Connection } from './connection.ts';
import { sqlStateOf, unreachable } from './database-errors.ts';
import { borrow, type Endpoint } from './endpoint.ts';

const TOO_MANY_CONNECTIONS = '53300';
/** All work on owner connections takes its turns as one tenant. No tenant id has a space. */
const MAINTENANCE = 'fleet maintenance';

export const hostOf = ({ host, port }: Address): string => `${host.toLowerCase()}:${port}`;

/** Every database server that this instance talks to, each with one budget. */
export class Servers {
  readonly #settings: Settings;
  readonly #log: Log;
  readonly #budgets = new Map<string, Budget<Connection>>();
  /** The budgets of configured servers and replicas. The others come and go. */
  readonly #sizes = new Map<string, number>();
  readonly #namesByHost = new Map<string, string>();
  #closedBy: Error | undefined;

  constructor(settings: Settings, log: Log) {
    this.#settings = settings;
    this.#log = log;
    for (const [name, server] of Object.entries(settings.servers)) {
      this.#sizes.set(name, server.maxConnections);
      for (const address of [server.owner, server.request ?? server.owner]) {
        if (!this.#namesByHost.has(hostOf(address))) this.#namesByHost.set(hostOf(address), name);
      }
      server.replicas.forEach((_, index) => {
        this.#sizes.set(replicaName(name, index), server.maxConnections);
      });
    }
    for (const name of this.#sizes.keys()) this.#budget(name);
  }

  get stats(): Record<string, BudgetStats> {
    return Object.fromEntries([...this.#budgets].map(([name, budget]) => [name, budget.stats]));
  }

  /** The configured server at that host and port, if there is one. */
  nameAt(address: Address): string | undefined {
    return this.#namesByHost.get(hostOf(address));
  }

  /** `server` names the budget; without it the host and port do. */
  endpoint(address: Address, use: 'request' | 'owner', server?: string): Endpoint {
    const { connections, servers } = this.#settings;
    const name = server ?? this.nameAt(address) ?? hostOf(address);
    const named = servers[name.replace(/\/replica-\d+$/, '')]?.preparedStatements ?? true;
    const options = {
      applicationName: 'leasehold',
      connectTimeoutMs: connections.connectTimeoutMs,
      maxStatements: named && use === 'request' ? connections.maxStatements : 0,
    };
    return {
      // The password is part of the key, so that a wrong one never rides on another's connection.
      key: createHash('sha256')
        .update(JSON.stringify([use, address]))
        .digest('base64url'),
      budget: () => this.#budget(name),
      checkAfterIdleMs: connections.checkAfterIdleMs,
      open: (lost) =>
        Connection.open(address, options, lost).catch((error: unknown) => {
          const { database, user } = address;
          this.#log.warn(
            { server: name, database, user, cause: messageOf(error) },
            'cannot connect',
          );
          throw unreachable(error);
        }),
    };
  }

  /**
   * Lends a plain client from the budget, for provisioning, migrations and moves. Together these
   * hold at most half of a budget. Whatever `work` leaves on the connection is discarded.
   */
  async withClient<T>(endpoint: Endpoint, work: (client: pg.Client) => Promise<T>): Promise<T> {
    const loan = await borrow(endpoint, { tenant: MAINTENANCE, maxWaiting: Infinity });
    const { connection } = loan;
    try {
      const result = await work(connection.client);
      if (connection.reusable) await connection.client.query('discard all').catch(() => {});
      loan.release(connection.reusable);
      return result;
    } finally {
      loan.release(false);
    }
  }

  async close(): Promise<void> {
    const error = new LeaseholdError('POOL_EXHAUSTED', 'This instance is shutting down.');
    this.#closedBy = error;
    await Promise.all([...this.#budgets.values()].map((budget) => budget.close(error)));
  }

  #budget(name: string): Budget<Connection> {
    if (this.#closedBy) throw this.#closedBy;
    const known = this.#budgets.get(name);
    if (known) return known;
    for (const [other, budget] of this.#budgets) {
      if (budget.unused && !this.#sizes.has(other)) this.#budgets.delete(other);
    }
    const { connections, pool } = this.#settings;
    const budget = new Budget<Connection>({
      max: this.#sizes.get(name) ?? connections.maxPerHost,
      // Whoever holds a context was admitted, and must be able to wait for a connection.
      maxWaiting: pool.maxWaiting + 2 * pool.maxContexts,
      timeoutMs: pool.acquireTimeoutMs,
      idleTimeoutMs: connections.idleTimeoutMs,
      maxLifetimeMs: connections.maxLifetimeMs,
      clock: systemClock,
      isServerFull: (error) => isServerFull((error as Error).cause),
    });
    this.#budgets.set(name, budget);
    return budget;
  }
}

export const replicaName = (server: string, index: number): string =>
  `${server}/replica-${index + 1}`;

/** A limit on one database or role has the same code, but is that tenant's trouble alone. */
function isServerFull(error: unknown): boolean {
  return sqlStateOf(error) === TOO_MANY_CONNECTIONS && !/"/.test(messageOf(error));
}
