import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import type pg from 'pg';
import type { Settings } from '../config/settings.ts';
import { keepsSession } from '../postgres/detect-proxy.ts';
import { openClient } from '../postgres/open-client.ts';
import { registryClientOptions, registryUnavailable } from './registry-database.ts';
import { CHANNEL } from './registry-schema.ts';

const RECONNECT_MS = 250;
const HEARTBEAT_MS = 2000;
const POLL_MS = 200;

const ENROL = `
  with earlier as (delete from leasehold.instances where id = $3)
  insert into leasehold.instances values ($1, now() + $2 * interval '1 millisecond')
  returning pg_current_snapshot()::text as snapshot`;

const RENEW = `
  update leasehold.instances set expires_at = now() + $2 * interval '1 millisecond'
  where id = $1 and expires_at > now() returning id`;

/** What was committed since the snapshot `$1`. A counter would miss transactions that commit late. */
const NOTICES = `
  select pg_current_snapshot()::text as snapshot, array(
    select distinct subject from leasehold.notices
    where xid >= pg_snapshot_xmin($1::pg_snapshot) and not pg_visible_in_snapshot(xid, $1)
      and pg_visible_in_snapshot(xid, pg_current_snapshot())) as subjects`;

// Each instance has one listener, which is known by the only statements that it ever sends.
// One that reaches the registry through a pooler has a row instead.
const OTHER_INSTANCES = `
  select count(*)::int + (
    select count(*)::int from leasehold.instances where expires_at > now() and id is distinct from $1
  ) as instances from pg_stat_activity
  where datname = current_database() and application_name = 'leasehold-registry' and pid <> pg_backend_pid()
    and query ~ '^select 1$|; listen leasehold$|^select pg_(try_)?advisory_(un)?lock\\(|select not exists \\(select from leasehold.locks'`;

interface Events {
  /** Something in the registry changed: `name:…`, `tenant:…`, `placement:…` or `operation:…`. */
  change: [subject: string];
  /** Notifications arrive from now on. Earlier ones may have been missed. */
  connected: [];
  lost: [];
}

/**
 * The one lasting connection to the registry. It hears of changes, and holds this instance's locks.
 * Through a pooler in transaction mode it has no session. It then polls for changes, and its locks
 * hang on a row of `leasehold.instances` that expires unless it is renewed.
 */
export class Listener extends EventEmitter<Events> {
  readonly #settings: Settings;
  #client: pg.Client | undefined;
  #tail: Promise<unknown> = Promise.resolve();
  #timer: NodeJS.Timeout | undefined;
  #closed = false;
  #instance: string | undefined;

  constructor(settings: Settings) {
    super();
    this.#settings = settings;
    this.setMaxListeners(0);
  }

  get connected(): boolean {
    return this.#client !== undefined;
  }

  /** The id of this instance's row, if it reaches the registry through a pooler. */
  get instance(): string | undefined {
    return this.#instance;
  }

  /** How long the locks of an instance that froze or lost its network are kept for it. */
  get #silenceMs(): number {
    return Math.min(this.#settings.connections.connectTimeoutMs + 5 * HEARTBEAT_MS, 2 ** 31 - 1);
  }

  async connect(): Promise<void> {
    const options = registryClientOptions(this.#settings);
    let lost = (): void => {};
    const client = await openClient(this.#settings.control, options, () => lost());
    lost = () => this.#drop(client);
    const another = (): Promise<pg.Client> => openClient(this.#settings.control, options, () => {});
    const hasSession = await keepsSession(client, another, options.connectTimeoutMs).catch(
      (error: unknown) => {
        this.#drop(client);
        throw registryUnavailable(error);
      },
    );
    const heartbeat = await (hasSession ? this.#listen(client) : this.#poll(client));
    if (this.#closed) return client.end();
    this.#client = client;
    this.#timer = setInterval(() => void heartbeat().catch(() => {}), HEARTBEAT_MS).unref();
    this.emit('connected');
  }

  query<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    const client = this.#client;
    if (!client) return Promise.reject(registryUnavailable(undefined));
    const rows = this.#tail.then(() => this.#ask<Row>(client, text, values));
    this.#tail = rows.catch(() => {});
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
    const timer = setTimeout(() => client.connection.stream.destroy(), 1000);
    if (this.#instance)
      await client
        .query('delete from leasehold.instances where id = $1', [this.#instance])
        .catch(() => {});
    await client.end();
    clearTimeout(timer);
    this.#drop(client);
  }

  /** Starts to listen, and gives the heartbeat. */
  async #listen(client: pg.Client): Promise<() => Promise<unknown>> {
    this.#instance = undefined;
    client.on('notification', ({ payload = '' }) => this.emit('change', payload));
    await this.#ask(client, `set idle_session_timeout = ${this.#silenceMs}; listen ${CHANNEL}`);
    return () => this.query('select 1');
  }

  /** Starts to poll, and gives the heartbeat. */
  async #poll(client: pg.Client): Promise<() => Promise<unknown>> {
    const earlier = this.#instance;
    const id = randomUUID();
    this.#instance = id;
    type Notices = { snapshot: string; subjects?: string[] };
    let [seen] = await this.#ask<Notices>(client, ENROL, [id, this.#silenceMs, earlier]);
    const look = async (): Promise<void> => {
      if (this.#client !== client) return;
      [seen] = await this.query<Notices>(NOTICES, [seen?.snapshot]);
      for (const subject of seen?.subjects ?? []) this.emit('change', subject);
      lookLater();
    };
    const lookLater = (): void =>
      void setTimeout(() => void look().catch(() => {}), POLL_MS).unref();
    lookLater();
    return async () => {
      const renewed = await this.query(RENEW, [id, this.#silenceMs]);
      if (renewed.length === 0) this.#drop(client);
    };
  }

  /** Gives the connection up before the registry would give this instance's locks to another. */
  async #ask<Row>(client: pg.Client, text: string, values?: unknown[]): Promise<Row[]> {
    // A pooler keeps a query waiting while all its server connections are busy.
    const waitMs = this.#instance
      ? this.#silenceMs - 2 * HEARTBEAT_MS
      : this.#settings.connections.connectTimeoutMs;
    const silence = setTimeout(() => this.#drop(client), waitMs);
    try {
      return (await client.query(text, values)).rows as Row[];
    } catch (error) {
      this.#drop(client);
      throw registryUnavailable(error);
    } finally {
      clearTimeout(silence);
    }
  }

  #drop(client: pg.Client): void {
    client.connection.stream.destroy();
    if (this.#client !== client) return;
    this.#client = undefined;
    clearTimeout(this.#timer);
    this.emit('lost');
    this.#reconnect();
  }

  #reconnect(): void {
    if (this.#closed) return;
    const attempt = (): void => void this.connect().catch(() => this.#reconnect());
    this.#timer = setTimeout(attempt, RECONNECT_MS).unref();
  }
}
