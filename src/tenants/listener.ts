import { EventEmitter } from 'node:events';
import type pg from 'pg';
import type { Settings } from '../config/settings.ts';
import { openClient } from '../postgres/open-client.ts';
import { controlOptions, registryUnavailable } from './control.ts';
import { CHANNEL } from './registry-schema.ts';

const RECONNECT_MS = 250;
const HEARTBEAT_MS = 2000;

interface Events {
  /** Something in the registry changed: `name:…`, `tenant:…`, `placement:…` or `operation:…`. */
  change: [subject: string];
  /** Notifications arrive from now on. Earlier ones may have been missed. */
  connected: [];
  lost: [];
}

/** The one lasting session on the registry. It hears of changes, and holds this instance's locks. */
export class Listener extends EventEmitter<Events> {
  readonly #settings: Settings;
  #client: pg.Client | undefined;
  #tail: Promise<unknown> = Promise.resolve();
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(settings: Settings) {
    super();
    this.#settings = settings;
    this.setMaxListeners(0);
  }

  get connected(): boolean {
    return this.#client !== undefined;
  }

  async connect(): Promise<void> {
    const options = controlOptions(this.#settings);
    let lost = (): void => {};
    const client = await openClient(this.#settings.control, options, () => lost());
    lost = () => this.#drop(client);
    client.on('notification', ({ payload = '' }) => this.emit('change', payload));
    // The server frees the locks of an instance that froze or lost its network, and does so later
    // than the instance itself would give them up.
    const silenceMs = Math.min(options.connectTimeoutMs + 5 * HEARTBEAT_MS, 2 ** 31 - 1);
    await this.#ask(client, `set idle_session_timeout = ${silenceMs}; listen ${CHANNEL}`);
    if (this.#closed) return client.end();
    this.#client = client;
    const heartbeat = (): void => void this.query('select 1').catch(() => {});
    this.#timer = setInterval(heartbeat, HEARTBEAT_MS).unref();
    this.emit('connected');
  }

  query<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    const client = this.#client;
    if (!client) return Promise.reject(registryUnavailable(undefined));
    const rows = this.#tail.then(() => this.#ask<Row>(client, text, values));
    this.#tail = rows.catch(() => {});
    return rows;
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    const client = this.#client;
    if (!client) return;
    const timer = setTimeout(() => client.connection.stream.destroy(), 1000);
    await client.end();
    clearTimeout(timer);
    this.#drop(client);
  }

  async #ask<Row>(client: pg.Client, text: string, values?: unknown[]): Promise<Row[]> {
    const silence = setTimeout(
      () => this.#drop(client),
      this.#settings.connections.connectTimeoutMs,
    );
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
