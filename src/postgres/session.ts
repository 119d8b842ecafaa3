import { AsyncLocalStorage } from 'node:async_hooks';
import { LeaseholdError } from '../errors.ts';
import { Interrupt } from '../scheduling/interrupt.ts';
import { assertAllowed, changesRows, onlyReads } from './classify-statement.ts';
import type { ContextAccess } from './context-access.ts';
import { CursorStream, type StreamTransaction } from './cursor-stream.ts';
import { explainDifference } from './explain-difference.ts';
import type { SendingSession } from './sending-session.ts';
import type { SessionTenant } from './session-tenant.ts';
import type { SpoolSpace } from './spool.ts';
import { StatementSender } from './statement-sender.ts';
import type { Result, Row, Statement } from './statement.ts';
import { Transaction, type TransactionOptions } from './transaction.ts';
import { readWalPosition } from './wal-position.ts';

/** What a session needs from the layer that created it. `SendingSession` describes the members. */
export interface SessionHost {
  readonly waitLimitMs: number;
  readonly spoolSpace: SpoolSpace;
  reloadTenant(tenantInfo: SessionTenant): Promise<SessionTenant>;
  recordWait(session: Session, ms: number): void;
  recordStatement(session: Session, statement: Statement, ms: number): void;
}

/** Where a session reports trouble. It knows the route or job that the session serves. */
export interface SessionReporter {
  warn(message: string): void;
  /** Called with an error that the lease's code is about to get, and may fail to catch. */
  noteFailure(error: unknown, outlivedLease: boolean): void;
}

export interface BeginOptions extends TransactionOptions {
  /**
   * The transaction to nest in, if the caller has one. `null` asks for an independent transaction.
   */
  within?: Transaction | null | undefined;
  /**
   * For `begin`: every statement of the lease joins the transaction, not only those that name it.
   */
  leaseWide?: boolean | undefined;
}

interface CallbackFrame {
  session: Session;
  transaction: Transaction | undefined;
  outer: CallbackFrame | undefined;
}

const IDLE_WARNING = 'a transaction was idle past limits.idleTransactionMs, and was rolled back';

/** Tracks which transaction callback a statement is made from. It never decides the tenant. */
const callbackFrames = new AsyncLocalStorage<CallbackFrame>();

/**
 * One lease's use of its tenant's databases, shared by all of the lease's contexts. It decides
 * which transaction a statement joins: the one that the statement names, else the one whose
 * callback it is made from, else the lease-wide one from `begin`.
 */
export class Session implements SendingSession {
  tenantInfo: SessionTenant;
  minPosition = 0n;
  /** Whether it serves a guest. Set before the first statement, and never changed after it. */
  guest = false;
  active = true;
  readonly signal = new Interrupt();
  readonly #host: SessionHost;
  readonly #reporter: SessionReporter | undefined;
  readonly #sender = new StatementSender(this);
  /** The top-level transactions that have not ended. Created with the first transaction. */
  #roots: Set<Transaction> | undefined;
  #leaseWide: Transaction | undefined;
  /** The streams that have a transaction of their own. Created with the first of them. */
  #streams: Set<CursorStream> | undefined;
  #abandoned = false;
  #cursors = 0;

  constructor(tenantInfo: SessionTenant, host: SessionHost, reporter?: SessionReporter) {
    this.tenantInfo = tenantInfo;
    this.#host = host;
    this.#reporter = reporter;
  }

  get tenant(): string {
    return this.tenantInfo.id;
  }

  get maxHeld(): number | undefined {
    return this.tenantInfo.limits.maxConnections;
  }

  get waitLimitMs(): number {
    return this.#host.waitLimitMs;
  }

  get hasOpenTransaction(): boolean {
    return this.#openRoots().length > 0;
  }

  assertLive(): void {
    if (this.active) return;
    const error = new LeaseholdError(
      'LEASE_ENDED',
      `The lease for tenant ${this.tenant} has ended. Await this work before the handler ` +
        'returns, or give it a lease of its own with withTenant().',
    );
    throw this.noteFailure(error);
  }

  /** Reports the failure of a statement or a commit, in case nobody catches it, and returns it. */
  noteFailure<T>(error: T): T {
    const { tenantInfo } = this;
    explainDifference(
      error,
      () => !tenantInfo.adoptedKey && tenantInfo.placementAccess('main').managed,
    );
    this.#reporter?.noteFailure(error, !this.active);
    return error;
  }

  /** As `noteFailure`, for an error that the application's own code may have thrown. */
  noteOrigin<T>(error: T): T {
    this.#reporter?.noteFailure(error, false);
    return error;
  }

  assertMaySend(statement: Statement): void {
    this.assertLive();
    statement.signal?.throwIfAborted();
    if (this.#abandoned && onlyReads(statement)) throw this.#abandonedError();
  }

  reloadTenant(): Promise<SessionTenant> {
    return this.#host.reloadTenant(this.tenantInfo);
  }

  recordWait(ms: number): void {
    this.#host.recordWait(this, ms);
  }

  recordStatement(statement: Statement, ms: number): void {
    if (!statement.unreported) this.#host.recordStatement(this, statement, ms);
  }

  /**
   * Throws, rather than rejects, once the lease has ended. With `null` for `within`, the statement
   * joins no transaction.
   */
  query(statement: Statement, access: ContextAccess, within?: Transaction | null): Promise<Result> {
    this.assertLive();
    if (!statement.plainRead) (statement.parts ?? [statement.text]).forEach(assertAllowed);
    const transaction = this.#transactionFor(within);
    return transaction?.query(statement, access) ?? this.#sender.runAlone(access, statement);
  }

  /** Cancels a statement that was given to `query`, if it is running. */
  cancel(statement: Statement): void {
    this.#sender.cancel(statement);
  }

  /**
   * Reads through a cursor, in the open transaction or else in one of the stream's own. A cursor
   * cannot run a write, so a write's rows come all at once.
   */
  async *stream(
    statement: Statement,
    access: ContextAccess,
    within: Transaction | null | undefined,
    chunkSize: number,
  ): AsyncGenerator<Row[]> {
    this.assertLive();
    if (changesRows(statement.text)) {
      yield (await this.query(statement, access, within)).rows;
      return;
    }
    const existing = this.#transactionFor(within);
    const { variables } = statement;
    // `CursorStream` applies the idle limit to a stream's own transaction.
    const transaction = existing ?? this.#start(access, { variables }, false);
    const run = (text: string, more?: Partial<Statement>): Promise<Result> =>
      this.query({ ...more, text, variables }, access, transaction);
    this.#cursors++;
    const cursor = `leasehold_cursor_${this.#cursors}`;
    const fetch = (count: number, unparsed?: boolean): Promise<Result> =>
      run(`fetch ${count} from ${cursor}`, { unparsed });
    const size = Math.max(1, Math.trunc(chunkSize));
    try {
      const { text, values, label } = statement;
      await run(`declare ${cursor} no scroll cursor for ${text}`, { values, label });
      if (!existing) {
        yield* this.#streamAlone(transaction, access, fetch, size);
        return;
      }
      while (true) {
        const { rows } = await fetch(size);
        if (rows.length === 0) break;
        yield rows;
      }
      await run(`close ${cursor}`);
    } catch (error) {
      throw this.noteFailure(error);
    } finally {
      if (!existing) await this.rollback(transaction);
    }
  }

  /** Opens a transaction, or a savepoint, for the caller to commit or roll back. */
  begin(access: ContextAccess, options: BeginOptions): Transaction {
    this.assertLive();
    const parent = this.#parentFor(options);
    parent?.assertInnermost();
    const transaction =
      parent?.savepoint(access, options.variables) ?? this.#start(access, options);
    if (options.leaseWide) this.#leaseWide = transaction;
    return transaction;
  }

  /**
   * Opens a transaction, or a savepoint, for `work` to commit. If `work` does not, it is rolled
   * back.
   */
  transact<T>(
    access: ContextAccess,
    options: BeginOptions,
    work: (transaction: Transaction) => Promise<T>,
  ): Promise<T> {
    const parent = this.#parentFor(options);
    const run = async (): Promise<T> => {
      this.assertLive();
      const transaction =
        parent?.savepoint(access, options.variables) ?? this.#start(access, options);
      try {
        return await work(transaction);
      } finally {
        await this.rollback(transaction);
      }
    };
    return parent ? parent.queueChild(run) : run();
  }

  /**
   * The transaction that a statement joins if it names none, among those that it `mayJoin`. One
   * that failed stays current inside its callback, so that late statements fail instead of being
   * committed on their own.
   */
  current(mayJoin?: (transaction: Transaction) => boolean): Transaction | undefined {
    if (!this.#roots) return undefined;
    for (let frame = callbackFrames.getStore(); frame; frame = frame.outer) {
      const { session, transaction } = frame;
      if (session !== this || transaction?.left) continue;
      if (!transaction || !mayJoin || mayJoin(transaction)) return transaction;
    }
    return this.#leaseWide;
  }

  /** Statements made from `work` join the given transaction. With `undefined` they join none. */
  within<T>(transaction: Transaction | undefined, work: () => T): T {
    return callbackFrames.run(
      { session: this, transaction, outer: callbackFrames.getStore() },
      work,
    );
  }

  async commit(transaction: Transaction): Promise<void> {
    this.assertLive();
    this.#assertOwn(transaction);
    try {
      await transaction.commit();
    } catch (error) {
      throw this.noteFailure(error);
    } finally {
      this.#forget(transaction);
    }
  }

  async rollback(transaction: Transaction): Promise<void> {
    await transaction.rollback();
    this.#forget(transaction);
  }

  /** Rolls back at the wish of the code that works in the transaction, which then goes on. */
  dismiss(transaction: Transaction): Promise<void> {
    this.#assertOwn(transaction);
    transaction.dismissed = true;
    return this.rollback(transaction);
  }

  /** A WAL position that includes this session's writes, if it wrote to a server with replicas. */
  writtenPosition(): Promise<bigint> | undefined {
    const placement = this.#sender.wroteTo;
    return placement && readWalPosition(placement.endpoint, this, 'pg_current_wal_insert_lsn()');
  }

  /**
   * Called when the caller has gone, such as a client that disconnected. Waits for a connection and
   * reads are stopped. Writes may go on until the session ends.
   */
  abandon(): void {
    this.#abandoned = true;
    this.#interrupt();
  }

  /**
   * Ends the session. Returns whether a transaction was left open; it is rolled back in the
   * background.
   */
  end(): boolean {
    this.active = false;
    this.#interrupt();
    this.#streams?.forEach((stream) => stream.close());
    const open = this.#openRoots();
    for (const transaction of open) transaction.abort();
    return open.length > 0;
  }

  #openRoots(): Transaction[] {
    return [...(this.#roots ?? [])].filter(({ state }) => state === 'open');
  }

  async *#streamAlone(
    transaction: Transaction,
    access: ContextAccess,
    fetch: StreamTransaction['fetch'],
    chunkSize: number,
  ): AsyncGenerator<Row[]> {
    const own: StreamTransaction = {
      tenantKey: this.tenantInfo.key,
      idleLimitMs: this.tenantInfo.limits.idleTransactionMs,
      spoolSpace: this.#host.spoolSpace,
      fetch,
      assertLive: () => this.assertLive(),
      query: (statement) =>
        this.query({ ...statement, variables: transaction.variables }, access, transaction),
      savepoint: () => transaction.savepoint(access),
      commit: () => this.commit(transaction),
      rollback: () => this.rollback(transaction),
      warn: (message) => this.#reporter?.warn(message),
    };
    this.assertLive();
    const stream = new CursorStream(own, chunkSize);
    this.#streams ??= new Set();
    this.#streams.add(stream);
    try {
      yield* stream;
    } finally {
      stream.close();
      this.#streams.delete(stream);
    }
  }

  #interrupt(): void {
    this.signal.fire(() => this.#abandonedError());
    this.#sender.cancelReads();
  }

  #abandonedError(): Error {
    const message = `This work for tenant ${this.tenant} was stopped, because its caller has gone or its lease has ended.`;
    const error = new LeaseholdError('LEASE_ENDED', message);
    this.#reporter?.noteFailure(error, true);
    return error;
  }

  #start(access: ContextAccess, options: TransactionOptions, limitIdle = true): Transaction {
    const ms = limitIdle ? this.tenantInfo.limits.idleTransactionMs : undefined;
    const idleLimit =
      ms === undefined ? undefined : { ms, onExceeded: () => this.#reporter?.warn(IDLE_WARNING) };
    const transaction = Transaction.begin(this.#sender, access, options, idleLimit);
    this.#roots ??= new Set();
    this.#roots.add(transaction);
    return transaction;
  }

  #forget(transaction: Transaction): void {
    if (transaction.state !== 'open') this.#roots?.delete(transaction);
    while (this.#leaseWide && this.#leaseWide.state !== 'open')
      this.#leaseWide = this.#leaseWide.parent;
  }

  #assertOwn(transaction: Transaction | undefined): Transaction | undefined {
    if (!transaction || transaction.belongsTo(this.#sender)) return transaction;
    throw new LeaseholdError('TRANSACTION_INVALID', 'That transaction belongs to another lease.');
  }

  #transactionFor(within: Transaction | null | undefined): Transaction | undefined {
    return within === null ? undefined : (this.#assertOwn(within) ?? this.current());
  }

  #parentFor({ within }: BeginOptions): Transaction | undefined {
    if (within === null) return undefined;
    let named = this.#assertOwn(within);
    while (named?.parent && named.left) named = named.parent;
    const current = this.current();
    return named && !current?.sharesConnectionWith(named) ? named : current;
  }
}
