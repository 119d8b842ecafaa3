import { connect } from 'node:net';
import type pg from 'pg';
import { serialize } from 'pg-protocol';
import type { Address } from '../config/settings.ts';
import { Batch } from './batch.ts';
import { NO_SUCH_STATEMENT, sqlStateOf } from './database-errors.ts';
import { isProxied } from './detect-proxy.ts';
import { openClient, type ClientOptions } from './open-client.ts';
import { StatementCache } from './statement-cache.ts';
import type { Result, Statement } from './statement.ts';

export interface ConnectionOptions extends ClientOptions {
  /** 0 sends no named statements. */
  maxStatements: number;
  /** What this instance has learned of the address, should it lead to a proxy. */
  proxy: { readonly losesStatements: boolean; lostStatement(): void };
}

/** How a batch ended. It has an error unless every statement ran and the Sync succeeded. */
export interface Outcome {
  result: Result;
  completed: number;
  nextTag: string | undefined;
  error: Error | undefined;
}

type Client = pg.Client & { processID: number; secretKey: number };

/** One physical connection. It runs one batch at a time. */
export class Connection {
  readonly client: Client;
  /** Whether a proxy is in the way. Each transaction may then get another server connection. */
  readonly proxied: boolean;
  readonly #options: ConnectionOptions;
  readonly #statements: StatementCache | undefined;
  readonly #ended: Promise<void>;
  #running = false;
  #lost = false;
  #doubtful = false;
  #timedOut = false;

  static async open(
    address: Address,
    options: ConnectionOptions,
    lost: () => void,
  ): Promise<Connection> {
    const client = (await openClient(address, options, lost)) as Client;
    let early: Error | undefined;
    client.once('error', (error: Error) => (early = error));
    try {
      const proxied = await isProxied(client, options.connectTimeoutMs);
      // A backend that is killed can say so in the same packet as its answer.
      if (early) throw early;
      return new Connection(client, proxied, options);
    } catch (error) {
      client.connection.stream.destroy();
      throw error;
    }
  }

  private constructor(client: Client, proxied: boolean, options: ConnectionOptions) {
    this.client = client;
    this.proxied = proxied;
    this.#options = options;
    if (options.maxStatements > 0)
      this.#statements = new StatementCache(options.maxStatements, !proxied);
    this.#ended = new Promise((resolve) => client.connection.once('end', resolve));
    client.on('error', () => (this.#lost = true));
  }

  get lost(): boolean {
    return this.#lost;
  }

  get timedOut(): boolean {
    return this.#timedOut;
  }

  get inTransaction(): boolean {
    return this.client.getTransactionStatus() !== 'I';
  }

  /** Inside a transaction that can only roll back. */
  get failed(): boolean {
    return this.client.getTransactionStatus() === 'E';
  }

  get reusable(): boolean {
    return !this.#lost && !this.#doubtful && !this.#running && !this.inTransaction;
  }

  /** Keeps the connection from passing to anyone else. */
  preventReuse(): void {
    this.#doubtful = true;
  }

  /**
   * Rejects only if a value cannot be sent. `timeoutMs` is the server's own limit; a server that
   * stays silent well past it is given up. With 0 there is no limit.
   *
   * `mayRepeat` says that the caller sends the batch again if a prepared statement is missing. Behind
   * a proxy, only such a batch uses prepared statements.
   */
  run(
    statements: readonly Statement[],
    main: number,
    timeoutMs: number,
    mayRepeat = false,
  ): Promise<Outcome> {
    const { proxy } = this.#options;
    const named = !this.proxied || (mayRepeat && !proxy.losesStatements);
    return new Promise((resolve) => {
      const batch = new Batch(statements, main, named ? this.#statements : undefined, (error) => {
        if (named && this.proxied && sqlStateOf(error) === NO_SUCH_STATEMENT) proxy.lostStatement();
        clearTimeout(timer);
        this.#running = false;
        const { result, completed, nextTag } = batch;
        resolve({ result, completed, nextTag, error });
      });
      const limitMs = Math.min(timeoutMs + this.#options.connectTimeoutMs, 2 ** 31 - 1);
      const timer = timeoutMs > 0 ? setTimeout(() => this.#giveUp(), limitMs) : undefined;
      this.#running = true;
      this.client.query(batch);
    });
  }

  /** Asks the server to stop what is running. The request may arrive late, hence the distrust. */
  cancel(): void {
    this.preventReuse();
    const { host, port, processID, secretKey } = this.client;
    const socket = host.startsWith('/') ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host);
    socket.setTimeout(this.#options.connectTimeoutMs, () => socket.destroy());
    socket.on('error', () => socket.destroy()).write(serialize.cancel(processID, secretKey));
  }

  /** Waits for the server to hang up, which it does only after leaving `pg_stat_activity`. */
  async close(): Promise<void> {
    const { connection, readyForQuery } = this.client as Client & { readyForQuery: boolean };
    if (!readyForQuery && !this.#lost) this.cancel();
    const timer = setTimeout(() => connection.stream.destroy(), this.#options.connectTimeoutMs);
    connection.end();
    await this.#ended;
    clearTimeout(timer);
  }

  #giveUp(): void {
    this.#timedOut = true;
    this.cancel();
    this.client.connection.stream.destroy(new Error('The database stopped answering.'));
  }
}
