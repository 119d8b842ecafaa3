import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Log } from '../log.ts';
import type { Address, Settings } from '../config/settings.ts';
import { LeaseholdError, messageOf } from '../errors.ts';
import { Budget, type BudgetStats } from '../scheduling/budget.ts';
import { systemClock } from '../scheduling/clock.ts';
import { Connection, type ConnectionOptions } from './connection.ts';
import { sqlStateOf, unreachable } from './database-errors.ts';
import { borrow, type Endpoint } from './endpoint.ts';
import { OwnerSession } from './owner-session.ts';
import { PinnedSession } from './pinned-session.ts';

const TOO_MANY_CONNECTIONS = '53300';
/** All work on owner connections takes its turns as one tenant. No tenant id has a space. */
const MAINTENANCE = 'fleet maintenance';
/** How long such work waits for a pooler to give it a server connection. */
const POOLER_WAIT_MS = 60_000;

export const hostOf = ({ host, port }: Address): string => `${host.toLowerCase()}:${port}`;

/** Every database server that this instance talks to, each with one budget. */
export class Servers {
  readonly #settings: Settings;
  readonly #log: Log;
  readonly #budgets = new Map<string, Budget<Connection>>();
  /** The budgets of configured servers and replicas. The others come and go. */
  readonly #sizes = new Map<string, number>();
  readonly #namesByHost = new Map<string, string>();
  /** The hosts of poolers that do not keep a client's prepared statements. */
  readonly #losingStatements = new LRUCache<string, true>({ max: 10_000 });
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
      proxy: this.#proxyAt(hostOf(address)),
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
   * Lends a session from the budget, for provisioning, migrations and moves. Together these hold at
   * most half of a budget. Whatever `work` leaves on the session is discarded.
   */
  async withClient<T>(
    endpoint: Endpoint,
    work: (client: OwnerSession) => Promise<T>,
    poolerWaitMs = POOLER_WAIT_MS,
  ): Promise<T> {
    const loan = await borrow(endpoint, { tenant: MAINTENANCE, maxWaiting: Infinity });
    const { connection } = loan;
    try {
      const session = connection.proxied
        ? await PinnedSession.open(connection.client, poolerWaitMs)
        : new OwnerSession(connection.client);
      const result = await work(session);
      const clean = await session.reset();
      loan.release(clean && connection.reusable);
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

  #proxyAt(host: string): ConnectionOptions['proxy'] {
    const hosts = this.#losingStatements;
    const log = this.#log;
    return {
      get losesStatements() {
        return hosts.has(host);
      },
      lostStatement() {
        if (!hosts.has(host))
          log.info({ host }, 'a pooler does not keep prepared statements, so it is sent no more');
        hosts.set(host, true);
      },
    };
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
