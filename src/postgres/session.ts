import { AsyncLocalStorage } from 'node:async_hooks';
import { LeaseholdError } from '../errors.ts';
import { Interrupt } from '../scheduling/interrupt.ts';
import type { ContextAccess } from './context-access.ts';
import type { SessionTenant } from './session-tenant.ts';
import { StatementSender, type SendingSession } from './statement-sender.ts';
import { assertAllowed, isRead, type Result, type Row, type Statement } from './statement.ts';
import { Transaction, type TransactionOptions } from './transaction.ts';
import { readWalPosition } from './wal-position.ts';

export interface SessionHost {
  readonly waitLimitMs: number;
  reloadTenant(tenantInfo: SessionTenant): Promise<SessionTenant>;
  recordWait(session: Session, ms: number): void;
  recordStatement(session: Session, statement: Statement, ms: number): void;
}

export interface BeginOptions extends TransactionOptions {
  /** The transaction to nest in, if the caller knows one. `null` asks for a separate one. */
  within?: Transaction | null | undefined;
  /** For `begin`: everything on the lease joins it, and not only statements that name it. */
  leaseWide?: boolean | undefined;
}

interface Scope {
  session: Session;
  transaction: Transaction | undefined;
  outer: Scope | undefined;
}

/** Tells which callback a statement comes from. It never decides which tenant it is for. */
const scopes = new AsyncLocalStorage<Scope>();

/**
 * One lease's use of its tenant's databases, from any number of contexts. It owns the transaction:
 * a statement joins the one whose callback it is made from, or else a lease-wide one.
 */
export class Session implements SendingSession {
  tenantInfo: SessionTenant;
  minPosition = 0n;
  active = true;
  readonly signal = new Interrupt();
  readonly #host: SessionHost;
  readonly #exchange = new StatementSender(this);
  #roots: Set<Transaction> | undefined;
  #manual: Transaction | undefined;
  #abandoned = false;
  #cursors = 0;

  constructor(tenantInfo: SessionTenant, host: SessionHost) {
    this.tenantInfo = tenantInfo;
    this.#host = host;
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

  get inTransaction(): boolean {
    return this.#current()?.state === 'open';
  }

  assertLive(): void {
    if (this.active) return;
    throw new LeaseholdError(
      'LEASE_ENDED',
      `The lease for tenant ${this.tenant} has ended. Await this work before the handler ` +
        'returns, or give it a lease of its own with withTenant().',
    );
  }

  assertMaySend(statement: Statement): void {
    this.assertLive();
    if (this.#abandoned && isRead(statement.text)) throw this.#gone();
  }

  reloadTenant(): Promise<SessionTenant> {
    return this.#host.reloadTenant(this.tenantInfo);
  }

  recordWait(ms: number): void {
    this.#host.recordWait(this, ms);
  }

  recordStatement(statement: Statement, ms: number): void {
    this.#host.recordStatement(this, statement, ms);
  }

  /** Throws, rather than rejects, once the lease has ended. */
  query(statement: Statement, access: ContextAccess, within?: Transaction): Promise<Result> {
    this.assertLive();
    if (!statement.plainRead) assertAllowed(statement.text);
    const transaction = this.#own(within) ?? this.#current();
    return transaction?.query(statement, access) ?? this.#exchange.single(access, statement);
  }

  /** Reads through a cursor, in the open transaction or in one that lasts as long as the stream. */
  async *stream(
    statement: Statement,
    access: ContextAccess,
    within: Transaction | undefined,
    chunkSize: number,
  ): AsyncGenerator<Row[]> {
    const joined = this.#own(within) ?? this.#current();
    const transaction = joined ?? this.#start(access, {});
    const run = (text: string, more?: Partial<Statement>): Promise<Result> =>
      this.query({ ...more, text }, access, transaction);
    const cursor = `leasehold_cursor_${++this.#cursors}`;
    try {
      await run(`declare ${cursor} no scroll cursor for ${statement.text}`, {
        values: statement.values,
        label: statement.label,
      });
      const fetch = `fetch ${Math.max(1, Math.trunc(chunkSize))} from ${cursor}`;
      for (let { rows } = await run(fetch); rows.length > 0; { rows } = await run(fetch))
        yield rows;
      await (joined ? run(`close ${cursor}`) : this.commit(transaction));
    } finally {
      if (!joined) await this.rollback(transaction);
    }
  }

  /** Opens a transaction, or a savepoint, for the caller to commit or roll back. */
  begin(access: ContextAccess, options: BeginOptions): Transaction {
    this.assertLive();
    const parent = this.#parentFor(options);
    parent?.assertInnermost();
    const transaction = parent?.savepoint(access) ?? this.#start(access, options);
    if (options.leaseWide) this.#manual = transaction;
    return transaction;
  }

  /** Opens a transaction, or a savepoint, for `work` to commit. What is left open is rolled back. */
  transact<T>(
    access: ContextAccess,
    options: BeginOptions,
    work: (transaction: Transaction) => Promise<T>,
  ): Promise<T> {
    const parent = this.#parentFor(options);
    const run = async (): Promise<T> => {
      this.assertLive();
      const transaction = parent?.savepoint(access) ?? this.#start(access, options);
      try {
        return await work(transaction);
      } finally {
        await this.rollback(transaction);
      }
    };
    return parent ? parent.takeTurn(run) : run();
  }

  /** Statements made from `work` join the transaction, or with `undefined` join none. */
  within<T>(transaction: Transaction | undefined, work: () => T): T {
    return scopes.run({ session: this, transaction, outer: scopes.getStore() }, work);
  }

  async commit(transaction: Transaction): Promise<void> {
    this.assertLive();
    await transaction.commit().finally(() => this.#forget(transaction));
  }

  async rollback(transaction: Transaction): Promise<void> {
    await transaction.rollback();
    this.#forget(transaction);
  }

  /** A WAL position after this session's writes, if they went to a server with replicas. */
  writtenPosition(): Promise<bigint> | undefined {
    const route = this.#exchange.wrote;
    return route && readWalPosition(route.endpoint, this, 'pg_current_wal_insert_lsn()');
  }

  /** The caller has gone. Waiting and reading stop; writes may go on until the session ends. */
  abandon(): void {
    this.#abandoned = true;
    this.#interrupt();
  }

  /** Returns whether a transaction was left open. It is rolled back in the background. */
  end(): boolean {
    this.active = false;
    this.#interrupt();
    const open = [...(this.#roots ?? [])].filter(({ state }) => state === 'open');
    for (const transaction of open) void transaction.rollback();
    return open.length > 0;
  }

  #interrupt(): void {
    this.signal.fire(() => this.#gone());
    this.#exchange.cancelReads();
  }

  #gone(): Error {
    const message = `Nobody waits for this work of tenant ${this.tenant} any more.`;
    return new LeaseholdError('LEASE_ENDED', message);
  }

  #start(access: ContextAccess, options: TransactionOptions): Transaction {
    const transaction = Transaction.begin(this.#exchange, access, options);
    (this.#roots ??= new Set()).add(transaction);
    return transaction;
  }

  #forget(transaction: Transaction): void {
    if (transaction.state !== 'open') this.#roots?.delete(transaction);
    while (this.#manual && this.#manual.state !== 'open') this.#manual = this.#manual.parent;
  }

  #own(transaction: Transaction | undefined): Transaction | undefined {
    if (!transaction || transaction.belongsTo(this.#exchange)) return transaction;
    throw new LeaseholdError('TRANSACTION_INVALID', 'That transaction belongs to another lease.');
  }

  #parentFor({ within }: BeginOptions): Transaction | undefined {
    if (within === null) return undefined;
    const named = this.#own(within);
    const current = this.#current();
    return named && !current?.sharesConnectionWith(named) ? named : current;
  }

  /** A transaction that rolled back stays current for its stragglers, so that they fail. */
  #current(): Transaction | undefined {
    if (!this.#roots) return undefined;
    for (let scope = scopes.getStore(); scope; scope = scope.outer) {
      if (scope.session === this && scope.transaction?.state !== 'committed')
        return scope.transaction;
    }
    return this.#manual;
  }
}
