import { connect } from 'node:net';
import type pg from 'pg';
import { serialize } from 'pg-protocol';
import { MAX_TIMER_MS } from '../scheduling/timer-limit.ts';
import { clearTimeout, performance, setTimeout, type Timer } from '../timers.ts';
import { AnswerRouter } from './answer-router.ts';
import { Batch, type BatchOutcome } from './batch.ts';
import { IDLE_SESSION_TIMEOUT, NO_SUCH_STATEMENT, sqlStateOf } from './database-errors.ts';
import { isProxied } from './detect-proxy.ts';
import { whileOpening, type ClientOptions } from './open-client.ts';
import { NO_SPAN } from './pg-instrumentation.ts';
import { StatementCache } from './statement-cache.ts';
import type { Statement } from './statement.ts';

export interface ConnectionOptions extends ClientOptions {
  /** How many prepared statements the connection keeps. With 0 it uses only unnamed ones. */
  maxStatements: number;
  /**
   * If the address leads to a proxy: whether that proxy has been seen to lose prepared statements.
   */
  proxy: { readonly losesStatements: boolean; reportLostStatement(): void };
}

/**
 * A connection is new for this many batches. If there are more databases than connections, most are
 * closed by then.
 */
const NEW_FOR_BATCHES = 4;

/** The `timeoutMs` for a statement that should be answered at once. `run` adds `connectTimeoutMs`. */
export const SHORTEST_TIMEOUT_MS = 1;

/** How often a statement is sent again after `expiredIdle`. */
export const MAX_IDLE_RETRIES = 5;

type Client = pg.Client & { processID: number; secretKey: number };

/** One physical connection. It runs one batch at a time, or else one `Pipeline`. */
export class Connection {
  readonly client: Client;
  /** Whether it goes through a proxy, which may give each transaction another server connection. */
  readonly proxied: boolean;
  /** Whether its server has been seen to accept writes. */
  wasWritable = false;
  /** The shortest time in which it has answered anything. */
  roundTripMs = Infinity;
  readonly #options: ConnectionOptions;
  readonly #statements: StatementCache | undefined;
  readonly #ended: Promise<void>;
  #router: AnswerRouter | undefined;
  #running = false;
  #isTraced = false;
  #batchesRun = 0;
  #writesNextAtOnce = false;
  #lost = false;
  #reusePrevented = false;
  #timedOut = false;
  #expiredIdle = false;

  static async open(
    options: ConnectionOptions,
    connectClient: () => Promise<pg.Client>,
  ): Promise<Connection> {
    for (let retries = 0; ; retries++) {
      try {
        const client = (await connectClient()) as Client;
        const probe = (): Promise<boolean> => isProxied(client, options.connectTimeoutMs);
        const probedAt = performance.now();
        const connection = new Connection(client, await whileOpening(client, probe), options);
        connection.roundTripMs = performance.now() - probedAt;
        return connection;
      } catch (error) {
        if (sqlStateOf(error) !== IDLE_SESSION_TIMEOUT || retries === MAX_IDLE_RETRIES) throw error;
      }
    }
  }

  private constructor(client: Client, proxied: boolean, options: ConnectionOptions) {
    this.client = client;
    this.proxied = proxied;
    this.#options = options;
    if (options.maxStatements > 0)
      this.#statements = new StatementCache(options.maxStatements, !proxied);
    this.#ended = new Promise((resolve) => client.connection.once('end', resolve));
    client.on('error', () => {
      this.#lost = true;
    });
    client.connection.on('errorMessage', (error) => {
      this.#expiredIdle ||= sqlStateOf(error) === IDLE_SESSION_TIMEOUT;
    });
  }

  get lost(): boolean {
    return this.#lost;
  }

  /**
   * Whether the server ended the session for `idle_session_timeout`. It was idle then and in no
   * transaction, so the statement that failed with it never ran.
   */
  get expiredIdle(): boolean {
    return this.#expiredIdle;
  }

  get timedOut(): boolean {
    return this.#timedOut;
  }

  get inTransaction(): boolean {
    return this.client.getTransactionStatus() !== 'I';
  }

  /** Whether the open transaction has failed, so that it can only be rolled back. */
  get failed(): boolean {
    return this.client.getTransactionStatus() === 'E';
  }

  /** Whether the server's caches for it are still cold, so that its timings say nothing. */
  get isNew(): boolean {
    return this.#batchesRun < NEW_FOR_BATCHES;
  }

  /**
   * Behind a proxy a failed read leaves its transaction open, and the next would run inside it. And
   * the `pg` instrumentation would make no spans for pipelined reads.
   */
  get mayPipeline(): boolean {
    return !this.proxied && !this.isNew && !this.#isTraced;
  }

  get reusable(): boolean {
    return !this.#lost && !this.#reusePrevented && !this.#running && !this.inTransaction;
  }

  /** Makes `reusable` false, so that the connection is closed when it is released. */
  preventReuse(): void {
    this.#reusePrevented = true;
  }

  /**
   * Sends the statements as one batch. A database error is returned in the outcome: the promise
   * rejects only if a parameter cannot be converted.
   *
   * `timeoutMs` is the statement timeout that the server enforces, or 0 for none. If no answer has
   * come `connectTimeoutMs` after that, the connection is destroyed.
   *
   * `mayRepeat` means that the caller will send the batch again if a prepared statement turns out
   * to be missing. Behind a proxy, only such a batch uses prepared statements.
   */
  run(
    statements: readonly Statement[],
    mainIndex: number,
    timeoutMs: number,
    mayRepeat = false,
  ): Promise<BatchOutcome> {
    const atOnce = this.#writesNextAtOnce;
    this.#writesNextAtOnce = false;
    return new Promise((resolve) => {
      const batch = this.createBatch(statements, mainIndex, mayRepeat, (outcome) => {
        clearTimeout(timer);
        this.#running = false;
        this.#batchesRun++;
        this.roundTripMs = Math.min(this.roundTripMs, performance.now() - startedAt);
        resolve(outcome);
      });
      const timer = this.destroyAfter(timeoutMs);
      const startedAt = performance.now();
      this.#running = true;
      batch.writesAtOnce = atOnce;
      this.client.query(batch);
      this.#isTraced = batch.callback !== NO_SPAN;
    });
  }

  /** See `run`. The caller must send the batch, because the cache of statements counts on that. */
  createBatch(
    statements: readonly Statement[],
    mainIndex: number,
    mayRepeat: boolean,
    onSettled: (outcome: BatchOutcome) => void,
  ): Batch {
    if (!this.proxied) return new Batch(statements, mainIndex, this.#statements, onSettled);
    const { proxy } = this.#options;
    if (!mayRepeat || proxy.losesStatements)
      return new Batch(statements, mainIndex, undefined, onSettled);
    return new Batch(statements, mainIndex, this.#statements, (outcome) => {
      if (sqlStateOf(outcome.error) === NO_SUCH_STATEMENT) proxy.reportLostStatement();
      onSettled(outcome);
    });
  }

  /** Sends the batches without waiting for earlier answers. The connection must not be lost. */
  sendAhead(batches: readonly Batch[]): void {
    this.#router ??= new AnswerRouter(this.client.connection);
    this.#router.send(batches);
  }

  /** Makes the next `run` write at once, and not at the end of the event loop's turn. */
  writeNextAtOnce(): void {
    this.#writesNextAtOnce = true;
  }

  /** Starts the timer that gives up on a silent server. `timeoutMs` is as for `run`. */
  destroyAfter(timeoutMs: number): Timer | undefined {
    if (timeoutMs <= 0) return undefined;
    const limitMs = Math.min(timeoutMs + this.#options.connectTimeoutMs, MAX_TIMER_MS);
    return setTimeout(() => this.#abortAfterTimeout(), limitMs);
  }

  /**
   * Cancels the running statement. The cancel may arrive late and hit the next statement, so the
   * connection is not reused.
   */
  cancel(): void {
    this.preventReuse();
    const { host, port, processID, secretKey } = this.client;
    const socket = host.startsWith('/') ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host);
    socket.setTimeout(this.#options.connectTimeoutMs, () => socket.destroy());
    socket.on('error', () => socket.destroy()).write(serialize.cancel(processID, secretKey));
  }

  /**
   * Closes the connection and waits for the server to close its side. The backend has left
   * `pg_stat_activity` by then, so the server no longer counts it.
   */
  async close(): Promise<void> {
    const { connection, readyForQuery } = this.client as Client & { readyForQuery: boolean };
    if ((!readyForQuery || this.#router?.busy) && !this.#lost) this.cancel();
    const timer = setTimeout(() => connection.stream.destroy(), this.#options.connectTimeoutMs);
    connection.end();
    await this.#ended;
    clearTimeout(timer);
  }

  #abortAfterTimeout(): void {
    this.#timedOut = true;
    this.cancel();
    this.client.connection.stream.destroy(new Error('The database stopped answering.'));
  }
}
