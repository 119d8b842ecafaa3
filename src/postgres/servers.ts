import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Log } from '../log.ts';
import type { Address, Settings } from '../config/settings.ts';
import { LeaseholdError, messageOf } from '../errors.ts';
import { Budget, type BudgetRequester, type BudgetStats } from '../scheduling/budget.ts';
import { systemClock } from '../scheduling/clock.ts';
import { doubled } from '../scheduling/timer-limit.ts';
import { Connection, type ConnectionOptions } from './connection.ts';
import { connectionLost, isUnavailable, unreachable } from './database-errors.ts';
import { borrow, type Endpoint } from './endpoint.ts';
import { hostOf, type HostConnector } from './host-connector.ts';
import { applySettings, settingRefused, writingSettings } from './own-work.ts';
import { OwnerSession } from './owner-session.ts';
import { outsideTraces } from './pg-instrumentation.ts';
import { PinnedSession } from './pinned-session.ts';
import { inspectSession, onPrimary } from './primary-search.ts';
import { isCausedByReadOnly, ReadOnlyAddress, serverIsReadOnly } from './read-only-server.ts';
import { isServerFull } from './server-full.ts';
import { supervise } from './supervise.ts';
import { mayBeWaking } from './waking.ts';

/**
 * All work on owner connections queues under this one tenant name. It cannot clash with a real
 * tenant, because ids have no spaces.
 */
const MAINTENANCE = 'fleet maintenance';
/** How long an owner session waits for a pooler to give it a server connection. */
const POOLER_WAIT_MS = 60_000;
const MAX_REMEMBERED_ADDRESSES = 10_000;
/** A server may have gone to sleep after this long without a connection from this instance. */
const MAY_SLEEP_AFTER_MS = 60_000;
const OWNER_SETTINGS = writingSettings('session');

export interface OwnerSessionOptions {
  poolerWaitMs?: number | undefined;
  /** Ends the wait for a connection, and the work. */
  signal?: AbortSignal | undefined;
  /** Leaves the login's default settings in place, to see the database as its requests do. */
  keepsDefaults?: boolean;
}

/** Every database server that this instance talks to, each with one budget. */
export class Servers {
  readonly connector: HostConnector;
  readonly #settings: Settings;
  readonly #log: Log;
  readonly #budgets = new Map<string, Budget<Connection>>();
  /**
   * The budget sizes of the configured servers and replicas. A budget for any other host is created
   * on demand, and dropped once it is unused.
   */
  readonly #configuredSizes = new Map<string, number>();
  readonly #namesByHost = new Map<string, string>();
  /** The hosts of poolers that do not keep a client's prepared statements. */
  readonly #hostsLosingStatements = new LRUCache<string, true>({ max: MAX_REMEMBERED_ADDRESSES });
  /** Keyed like the endpoints. */
  readonly #readOnlyAddresses = new LRUCache<string, ReadOnlyAddress>({
    max: MAX_REMEMBERED_ADDRESSES,
  });
  /** Set during `whileStarting`: when the wait for each server ends, by its name. */
  #wakeDeadlines: Map<string, number> | undefined;
  #closedBy: Error | undefined;

  constructor(settings: Settings, log: Log, connector: HostConnector) {
    this.connector = connector;
    this.#settings = settings;
    this.#log = log;
    for (const [name, server] of Object.entries(settings.servers)) {
      this.#configuredSizes.set(name, server.maxConnections);
      for (const address of [server.owner, server.request ?? server.owner]) {
        if (!this.#namesByHost.has(hostOf(address))) this.#namesByHost.set(hostOf(address), name);
      }
      server.replicas.forEach((_, index) => {
        this.#configuredSizes.set(replicaName(name, index), server.maxConnections);
      });
    }
    for (const name of this.#configuredSizes.keys()) this.#budget(name);
  }

  get stats(): Record<string, BudgetStats> {
    return Object.fromEntries([...this.#budgets].map(([name, budget]) => [name, budget.stats]));
  }

  /** The configured server at that host and port, if there is one. */
  nameAt(address: Address): string | undefined {
    return this.#namesByHost.get(hostOf(address));
  }

  /**
   * `server` names the budget to count against. Without it, the host and port choose the budget.
   */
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
    // The password is part of the key, so an address with a wrong password never gets a
    // connection that was opened with the right one.
    const key = createHash('sha256')
      .update(JSON.stringify([use, address]))
      .digest('base64url');
    const open = (onLost: () => void): Promise<Connection> => {
      const maySleep = this.#budget(name).quietMs > MAY_SLEEP_AFTER_MS;
      const minLimitMs = maySleep ? doubled(options.connectTimeoutMs) : 0;
      return Connection.open(options, () =>
        this.connector.open(address, options.applicationName, onLost, minLimitMs),
      );
    };
    return {
      key,
      address,
      budget: () => this.#budget(name),
      checkAfterIdleMs: connections.checkAfterIdleMs,
      // A connection that `borrow` is about to ping is not shared.
      mayShare: (connection, idleMs) =>
        connection.mayPipeline && idleMs < connections.checkAfterIdleMs,
      readOnly: this.#readOnlyAddress(key, name, address),
      open: (onLost) =>
        outsideTraces(() => open(onLost)).catch((error: unknown) => {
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
   * Runs `work` on an owner session, for provisioning, migrations and moves. All such sessions
   * together hold at most half of a server's budget. Whatever `work` leaves on the session is
   * discarded.
   */
  async withClient<T>(
    endpoint: Endpoint,
    work: (client: OwnerSession) => Promise<T>,
    { poolerWaitMs = POOLER_WAIT_MS, signal, keepsDefaults }: OwnerSessionOptions = {},
  ): Promise<T> {
    const requester = { tenant: MAINTENANCE, maxWaiting: Infinity, signal };
    if (this.#wakeDeadlines) await this.#awaitFirstConnection(endpoint, requester);
    const { connectTimeoutMs } = this.#settings.connections;
    return onPrimary(endpoint, requester, (loan, checksServer, onBegun) => {
      const { connection } = loan;
      return supervise(connection, { endpoint, connectTimeoutMs, signal }, async () => {
        const session = connection.proxied
          ? await PinnedSession.open(connection.client, poolerWaitMs)
          : new OwnerSession(connection.client);
        await session
          .query(applySettings(keepsDefaults ? '' : OWNER_SETTINGS, checksServer))
          .catch((error: unknown) => {
            throw settingRefused(error) ?? (connection.lost ? connectionLost(error) : error);
          });
        onBegun();
        const result = await work(session).catch(async (error: unknown) => {
          const byServer = isCausedByReadOnly(error) && (await inspectSession(connection)).readOnly;
          throw byServer ? serverIsReadOnly(error) : error;
        });
        const clean = await session.reset();
        loan.release(clean && connection.reusable);
        return result;
      });
    });
  }

  /**
   * Runs a start-up step or a command. Meanwhile an owner session waits up to
   * `connections.wakeTimeoutMs` for a configured server that this instance has not reached yet.
   */
  async whileStarting<T>(work: () => Promise<T>): Promise<T> {
    this.#wakeDeadlines = new Map();
    try {
      return await work();
    } finally {
      this.#wakeDeadlines = undefined;
    }
  }

  async close(): Promise<void> {
    const error = new LeaseholdError('POOL_EXHAUSTED', 'This instance is shutting down.');
    this.#closedBy = error;
    await Promise.all([...this.#budgets.values()].map((budget) => budget.close(error)));
  }

  async #awaitFirstConnection(
    endpoint: Endpoint,
    requester: BudgetRequester & Pick<OwnerSessionOptions, 'signal'>,
  ): Promise<void> {
    const budget = endpoint.budget();
    const server = [...this.#configuredSizes.keys()].find((name) => this.#budget(name) === budget);
    if (server === undefined || budget.stats.opened > 0) return;
    const { wakeTimeoutMs } = this.#settings.connections;
    const { connector } = this;
    // All callers share one deadline, so a dead server is waited for only once.
    const deadline = this.#wakeDeadlines?.get(server) ?? connector.wakeDeadline();
    this.#wakeDeadlines?.set(server, deadline);
    const onWait = (): void => this.#log.warn({ server, wakeTimeoutMs }, 'waiting for a server');
    const { signal } = requester;
    const { address } = endpoint;
    const loan = await connector
      .whileWaking(address, { deadline, onWait, signal }, async () => borrow(endpoint, requester))
      .catch((error: unknown) => {
        if (!isUnavailable(error) || !mayBeWaking(error)) throw error;
        const message = `${error.message} Gave up waiting for the database ${address.database} of the server "${server}".`;
        throw new LeaseholdError(error.code, message, { cause: error.cause });
      });
    loan.release(true);
  }

  #readOnlyAddress(key: string, server: string, { database }: Address): ReadOnlyAddress {
    const state =
      this.#readOnlyAddresses.get(key) ??
      new ReadOnlyAddress(() => this.#log.warn({ server, database }, 'a database is read-only'));
    this.#readOnlyAddresses.set(key, state);
    return state;
  }

  #proxyAt(host: string): ConnectionOptions['proxy'] {
    const hosts = this.#hostsLosingStatements;
    const log = this.#log;
    return {
      get losesStatements() {
        return hosts.has(host);
      },
      reportLostStatement() {
        if (!hosts.has(host))
          log.info(
            { host },
            'a pooler does not keep prepared statements, so only unnamed statements are sent to it from now on',
          );
        hosts.set(host, true);
      },
    };
  }

  #budget(name: string): Budget<Connection> {
    if (this.#closedBy) throw this.#closedBy;
    const known = this.#budgets.get(name);
    if (known) return known;
    for (const [other, budget] of this.#budgets) {
      if (budget.unused && !this.#configuredSizes.has(other)) this.#budgets.delete(other);
    }
    const { connections, pool } = this.#settings;
    const budget = new Budget<Connection>({
      max: this.#configuredSizes.get(name) ?? connections.maxPerHost,
      // The queue has extra room for the callers that hold a context, so that they are not refused
      // a place when they wait for a connection.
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
