import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import type pg from 'pg';
import type { Settings } from '../config/settings.ts';
import { keepsSession } from '../postgres/detect-proxy.ts';
import { applySettings, writingSettings } from '../postgres/own-work.ts';
import { isCausedByReadOnly } from '../postgres/read-only-server.ts';
import { SERVER_IDENTITY } from '../postgres/server-identity.ts';
import { MAX_TIMER_MS } from '../scheduling/timer-limit.ts';
import { clearTimeout, setInterval, setTimeout, type Timer } from '../timers.ts';
import { queryThroughPooler } from './query-through-pooler.ts';
import { registryUnavailable, type RegistryDatabase } from './registry-database.ts';
import { CHANNEL } from './registry-schema.ts';

const RECONNECT_MS = 250;
const HEARTBEAT_MS = 2000;
const POLL_MS = 200;
const CLOSE_TIMEOUT_MS = 1000;

/** Fails on a read-only server. It is also the heartbeat, since listening again changes nothing. */
const LISTEN = `${applySettings('', true)}; listen ${CHANNEL}`;

const INSERT_INSTANCE = `
  with earlier as (delete from leasehold.instances where id = $3)
  insert into leasehold.instances values ($1, now() + $2 * interval '1 millisecond')
  returning pg_current_snapshot()::text as snapshot, ${SERVER_IDENTITY} as server`;

const RENEW_INSTANCE = `
  update leasehold.instances set expires_at = now() + $2 * interval '1 millisecond'
  where id = $1 and expires_at > now() returning id`;

/**
 * The subjects of the changes that were committed since the snapshot `$1`. Polling by a sequence
 * number would miss a transaction that took its number early and committed late.
 */
const NOTICES = `
  select pg_current_snapshot()::text as snapshot, array(
    select distinct subject from leasehold.notices
    where xid >= pg_snapshot_xmin($1::pg_snapshot) and not pg_visible_in_snapshot(xid, $1)
      and pg_visible_in_snapshot(xid, pg_current_snapshot())) as subjects`;

// Each instance has one listener, so this counts listeners. A listener's connection is recognized
// by the text of its last statement, which no pooled connection sends. The pattern must therefore
// match the statements of this file and of locks.ts, in older releases too. An instance behind a
// pooler has no session, and is counted by its row in `leasehold.instances`.
const OTHER_INSTANCES = `
  select count(*)::int + (
    select count(*)::int from leasehold.instances where expires_at > now() and id is distinct from $1
  ) as instances from pg_stat_activity
  where datname = current_database() and application_name = 'leasehold-registry' and pid <> pg_backend_pid()
    and query ~ '^select 1$|; listen leasehold$|^select pg_(try_)?advisory_(un)?lock\\(|select not exists \\(select from leasehold.locks'`;

interface Events {
  /** Something in the registry changed: `name:…`, `tenant:…`, `placement:…` or `operation:…`. */
  change: [subject: string];
  /** The listener has connected. Changes made while it was disconnected are not reported. */
  connected: [];
  /** The connection has gone, and this instance's locks with it. */
  lost: [];
}

/**
 * An instance's one long-lived connection to the registry. It receives change notifications, and
 * its session holds the instance's advisory locks.
 *
 * Behind a pooler in transaction mode, a connection has no session of its own. The listener then
 * polls `leasehold.notices` for changes, and the instance's locks belong to a row in
 * `leasehold.instances`, which expires unless the heartbeat renews it.
 *
 * It never stays on a read-only server. After a failover, changes and locks are on another one.
 */
export class Listener extends EventEmitter<Events> {
  readonly #settings: Settings;
  readonly #database: RegistryDatabase;
  #client: pg.Client | undefined;
  #lastQuery: Promise<unknown> = Promise.resolve();
  #timer: Timer | undefined;
  #closed = false;
  #instance: string | undefined;
  /** Behind a pooler: the `SERVER_IDENTITY` of the server that has this instance's row. */
  #server: string | undefined;
  /** The refusal of a read-only server, if that is why the listener is disconnected. */
  #readOnlyError: unknown;
  #replacing: Promise<void> | undefined;

  constructor(settings: Settings, database: RegistryDatabase) {
    super();
    this.#settings = settings;
    this.#database = database;
    this.setMaxListeners(0);
  }

  get connected(): boolean {
    return this.#client !== undefined;
  }

  /**
   * Set during the first try to replace a connection whose server has become read-only. It never
   * rejects.
   */
  get replacing(): Promise<void> | undefined {
    return this.#replacing;
  }

  /** The id of this instance's row in `leasehold.instances`. It has a row only behind a pooler. */
  get instance(): string | undefined {
    return this.#instance;
  }

  /** How long the registry keeps the locks of an instance that has frozen or lost its network. */
  get #lockExpiryMs(): number {
    return Math.min(this.#settings.connections.connectTimeoutMs + 5 * HEARTBEAT_MS, MAX_TIMER_MS);
  }

  /** `tablesReady` settles once the registry's tables exist, which only polling needs. */
  async connect(tablesReady?: Promise<unknown>): Promise<void> {
    const { connectTimeoutMs } = this.#settings.connections;
    let onLost = (): void => {};
    const client = await this.#database.openClient(() => onLost());
    onLost = () => this.#drop(client);
    const openAnother = (): Promise<pg.Client> => this.#database.openClient(() => {});
    const hasSession = await keepsSession(client, openAnother, connectTimeoutMs).catch(
      (error: unknown) => {
        this.#drop(client);
        throw registryUnavailable(error);
      },
    );
    if (!hasSession) {
      await tablesReady?.catch((error: unknown) => {
        this.#drop(client);
        throw error;
      });
    }
    const heartbeat = await (hasSession
      ? this.#startListening(client)
      : this.#startPolling(client));
    if (this.#closed) return client.end();
    this.#client = client;
    this.#readOnlyError = undefined;
    this.#database.expectWritable();
    this.#timer = setInterval(() => void heartbeat().catch(() => {}), HEARTBEAT_MS).unref();
    this.emit('connected');
  }

  /** Runs a statement on the listener's connection, after those that were sent before it. */
  query<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    const client = this.#client;
    if (!client) return Promise.reject(registryUnavailable(this.#readOnlyError));
    const rows = this.#lastQuery.then(() => this.#queryOrDrop<Row>(client, text, values));
    this.#lastQuery = rows.catch(() => {});
    return rows;
  }

  /** Counts the other instances that use this registry. */
  async countOtherInstances(): Promise<number> {
    const [row] = await this.query<{ instances: number }>(OTHER_INSTANCES, [this.#instance]);
    return row?.instances ?? 0;
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    const client = this.#client;
    if (!client) return;
    const timer = setTimeout(() => client.connection.stream.destroy(), CLOSE_TIMEOUT_MS);
    if (this.#instance)
      await client
        .query('delete from leasehold.instances where id = $1', [this.#instance])
        .catch(() => {});
    await client.end();
    clearTimeout(timer);
    this.#drop(client);
  }

  /** Subscribes to notifications, and returns the heartbeat function. */
  async #startListening(client: pg.Client): Promise<() => Promise<unknown>> {
    this.#instance = undefined;
    client.on('notification', ({ payload = '' }) => this.emit('change', payload));
    const settings = writingSettings('session', { idle_session_timeout: this.#lockExpiryMs });
    await this.#queryOrDrop(client, applySettings(settings, false));
    await this.#queryOrDrop(client, LISTEN);
    return () => this.query(LISTEN);
  }

  /**
   * Inserts this instance's row, starts polling for changes, and returns the heartbeat function.
   */
  async #startPolling(client: pg.Client): Promise<() => Promise<unknown>> {
    const previousId = this.#instance;
    const id = randomUUID();
    this.#instance = id;
    this.#server = undefined;
    type Notices = { snapshot: string; server?: string; subjects?: string[] };
    let [latest] = await this.#queryOrDrop<Notices>(client, INSERT_INSTANCE, [
      id,
      this.#lockExpiryMs,
      previousId,
    ]);
    this.#server = latest?.server;
    const poll = async (): Promise<void> => {
      if (this.#client !== client) return;
      [latest] = await this.query<Notices>(NOTICES, [latest?.snapshot]);
      for (const subject of latest?.subjects ?? []) this.emit('change', subject);
      schedulePoll();
    };
    const schedulePoll = (): void =>
      void setTimeout(() => void poll().catch(() => {}), POLL_MS).unref();
    schedulePoll();
    return async () => {
      const renewed = await this.query(RENEW_INSTANCE, [id, this.#lockExpiryMs]);
      if (renewed.length === 0) this.#drop(client);
    };
  }

  /**
   * Runs a statement, and drops the connection if it fails or takes too long. The time limit is
   * shorter than `#lockExpiryMs`, so this instance stops relying on its locks before another can
   * take them.
   */
  async #queryOrDrop<Row>(client: pg.Client, text: string, values?: unknown[]): Promise<Row[]> {
    // A pooler keeps a query waiting while all its server connections are busy.
    const waitMs = this.#instance
      ? this.#lockExpiryMs - 2 * HEARTBEAT_MS
      : this.#settings.connections.connectTimeoutMs;
    const timer = setTimeout(() => this.#drop(client), waitMs);
    try {
      if (!this.#instance) return (await client.query(text, values)).rows as Row[];
      const statement = { text, values };
      return (await queryThroughPooler(client, this.#database, this.#server, statement)) as Row[];
    } catch (error) {
      if (isCausedByReadOnly(error)) this.#readOnlyError = error;
      this.#drop(client);
      throw registryUnavailable(error);
    } finally {
      clearTimeout(timer);
    }
  }

  #drop(client: pg.Client): void {
    client.connection.stream.destroy();
    if (this.#client !== client) return;
    this.#client = undefined;
    clearTimeout(this.#timer);
    // Whatever ended this connection has probably hit those of the pool too.
    this.#database.replaceConnections();
    this.emit('lost');
    if (!this.#readOnlyError || this.#closed) return this.#reconnectLater();
    this.#replacing = this.#reconnect().finally(() => {
      this.#replacing = undefined;
    });
  }

  #reconnectLater(): void {
    if (!this.#closed) this.#timer = setTimeout(() => void this.#reconnect(), RECONNECT_MS).unref();
  }

  async #reconnect(): Promise<void> {
    try {
      if (this.#readOnlyError && (await this.#isStillReadOnly())) this.#reconnectLater();
      else await this.connect();
    } catch {
      this.#reconnectLater();
    }
  }

  /**
   * Asks through the pool, which checks less often the longer the server stays read-only, and makes
   * a pooler close its connections to an old primary.
   */
  async #isStillReadOnly(): Promise<boolean> {
    if (!this.#database.readOnly) await this.#database.query('select');
    return this.#database.readOnly;
  }
}
