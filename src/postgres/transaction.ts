import { LeaseholdError } from '../errors.ts';
import { SET_READ_ONLY } from './binding.ts';
import { looksLikePlainRead, onlyReads, transactionModes } from './classify-statement.ts';
import type { BoundConnection } from './bound-connection.ts';
import type { ContextAccess } from './context-access.ts';
import { IdleTimer } from './idle-timer.ts';
import type { StatementSender } from './statement-sender.ts';
import type { Result, Statement, Variables } from './statement.ts';
import { changeVariables } from './variables.ts';

export interface TransactionOptions {
  isolationLevel?: string | undefined;
  readOnly?: boolean | undefined;
  variables?: Variables | undefined;
  /** Whatever helps the layer above to decide who joins the transaction and its savepoints. */
  openedBy?: object | undefined;
}

/** How long a transaction may send nothing, and whom to tell when it is rolled back for that. */
export interface IdleLimit {
  readonly ms: number;
  readonly onExceeded: () => void;
}

const ISOLATION_LEVELS = ['read uncommitted', 'read committed', 'repeatable read', 'serializable'];

const ENTER_READ_ONLY = [{ text: 'savepoint leasehold_read' }, SET_READ_ONLY];
const LEAVE_READ_ONLY = [{ text: 'release savepoint leasehold_read' }];

const invalidTransaction = (message: string): LeaseholdError =>
  new LeaseholdError('TRANSACTION_INVALID', message);

/** The state that a transaction shares with all of its savepoints. */
interface SharedState {
  readonly sender: StatementSender;
  readonly access: ContextAccess;
  begin: Statement;
  /** What is set on the server between statements, and at the commit. */
  readonly variables: Variables | undefined;
  readonly openedBy: object | undefined;
  /** Savepoint commands and variables that will be sent together with the next statement. */
  pending: Statement[];
  bound: BoundConnection | undefined;
  /** The first statement failed and left no connection held, so no later statement may run. */
  failedBeforeBegin: boolean;
  /**
   * Set once the idle limit has rolled the transaction back on the server. It stays open here until
   * its owner ends it, so that later statements still join it and fail, instead of running alone.
   */
  exceededIdleMs: number | undefined;
  idleTimer: IdleTimer | undefined;
  /** The statement that was sent last, which may still be running. */
  lastStatement: Statement | undefined;
  /** Settles when the last queued step has finished. It never rejects. */
  lastStep: Promise<unknown>;
  savepoints: number;
  /** Whether it began with the managed tables first, and has since written with the adopted ones first. */
  wroteAdopted: boolean;
}

/**
 * A transaction, or a savepoint in one. It holds no connection until its first statement, and
 * `BEGIN` and the binding are sent together with that statement. Its statements run one after
 * another.
 */
export class Transaction {
  readonly parent: Transaction | undefined;
  state: 'open' | 'committed' | 'rolled back' = 'open';
  /** Whether the code that works in it has rolled it back on purpose, and goes on without it. */
  dismissed = false;
  /** The variables for statements that name this transaction. A savepoint may have its own. */
  readonly variables: Variables | undefined;
  readonly #shared: SharedState;
  readonly #savepoint: string | undefined;
  #child: Transaction | undefined;
  #lastChildTurn: Promise<unknown> = Promise.resolve();

  static begin(
    sender: StatementSender,
    access: ContextAccess,
    options: TransactionOptions,
    idleLimit?: IdleLimit,
  ): Transaction {
    const { isolationLevel: level, readOnly, variables, openedBy } = options;
    if (level && !ISOLATION_LEVELS.includes(level)) {
      throw invalidTransaction(`PostgreSQL has no isolation level "${level}".`);
    }
    const text = [
      'begin',
      level && `isolation level ${level}`,
      (readOnly || access.readOnly) && 'read only',
    ]
      .filter(Boolean)
      .join(' ');
    const transaction = new Transaction({
      sender,
      access,
      begin: { text, prepare: true },
      variables,
      openedBy,
      pending: changeVariables(undefined, variables),
      bound: undefined,
      failedBeforeBegin: false,
      exceededIdleMs: undefined,
      idleTimer: undefined,
      lastStatement: undefined,
      lastStep: Promise.resolve(),
      savepoints: 0,
      wroteAdopted: false,
    });
    if (idleLimit) {
      transaction.#shared.idleTimer = new IdleTimer(idleLimit.ms, () =>
        transaction.#expire(idleLimit),
      );
    }
    return transaction;
  }

  private constructor(shared: SharedState, parent?: Transaction, variables?: Variables) {
    this.#shared = shared;
    this.variables = parent ? variables : shared.variables;
    this.parent = parent;
    if (!parent) return;
    shared.savepoints++;
    const name = `leasehold_${shared.savepoints}`;
    this.#savepoint = name;
    void this.#inOrder(() => shared.pending.push({ text: `savepoint ${name}` }));
  }

  get openedBy(): object | undefined {
    return this.#shared.openedBy;
  }

  /** Whether it was committed or dismissed, so that later statements are not meant for it. */
  get left(): boolean {
    return this.state === 'committed' || this.dismissed;
  }

  sharesConnectionWith(other: Transaction): boolean {
    return this.#shared === other.#shared;
  }

  belongsTo(sender: StatementSender): boolean {
    return this.#shared.sender === sender;
  }

  savepoint(access: ContextAccess, variables?: Variables): Transaction {
    this.#assertUsable(access);
    this.#child = new Transaction(this.#shared, this, variables);
    return this.#child;
  }

  /**
   * Throws if a savepoint is still open inside this one. With two overlapping savepoints, rolling
   * back the first would undo what the second has committed.
   */
  assertInnermost(): void {
    if (this.#child?.state !== 'open') return;
    throw invalidTransaction(
      'Another transaction is still open inside this one. Finish it first, or use transactional().',
    );
  }

  /** Runs `work` after the work that was queued before it, because savepoints must not overlap. */
  queueChild<T>(work: () => Promise<T>): Promise<T> {
    const turn = this.#lastChildTurn.then(work);
    this.#lastChildTurn = turn.catch(() => {});
    return turn;
  }

  /**
   * After a savepoint has ended, its statements run in its parent. If it failed, only reads do,
   * because a late write belongs to the work that was undone.
   */
  async query(statement: Statement, access: ContextAccess): Promise<Result> {
    if (this.parent && this.state !== 'open' && (this.left || looksLikePlainRead(statement.text)))
      return this.parent.query(statement, access);
    this.#assertUsable(access);
    const shared = this.#shared;
    const result = this.#inOrder(async () => {
      this.#assertNotExpired();
      if (shared.failedBeforeBegin)
        throw invalidTransaction('An earlier statement of the transaction failed.');
      statement.signal?.throwIfAborted();
      // `set transaction` must come before any query, and so before the binding.
      const modes = !shared.bound && shared.savepoints === 0 && transactionModes(statement.text);
      if (modes) {
        shared.begin = { text: `${shared.begin.text} ${modes}` };
        return { rows: [], command: 'SET', rowCount: 0 };
      }
      shared.lastStatement = statement;
      // A read-only context's statement in a read-write transaction runs in a savepoint. Releasing
      // that savepoint switches the transaction back to read-write.
      const switchesToReadOnly = access.readOnly && !shared.access.readOnly;
      const before = [
        ...shared.pending.splice(0),
        ...changeVariables(shared.variables, statement.variables),
        ...(switchesToReadOnly ? ENTER_READ_ONLY : []),
      ];
      const after = [
        ...(switchesToReadOnly ? LEAVE_READ_ONLY : []),
        ...changeVariables(statement.variables, shared.variables),
      ];
      const switchesSchema = !!access.adoptedFirst !== !!shared.access.adoptedFirst;
      if (switchesSchema && access.adoptedFirst && !onlyReads(statement))
        shared.wroteAdopted = true;
      const step = { before, statement, after, switchesSchema };
      if (shared.bound) return shared.sender.runNext(shared.bound, step);
      try {
        return await shared.sender.runFirst(shared.access, shared.begin, step, (bound) => {
          shared.bound = bound;
        });
      } finally {
        shared.failedBeforeBegin = !shared.bound;
      }
    });
    shared.idleTimer?.pauseFor(result);
    return result;
  }

  async commit(): Promise<void> {
    this.#assertUsable(this.#shared.access);
    if (this.#child?.state === 'open') {
      throw invalidTransaction('A transaction cannot commit while one inside it is still open.');
    }
    this.state = 'committed';
    const shared = this.#shared;
    if (!this.parent) shared.idleTimer?.stop();
    await this.#inOrder(async () => {
      this.#assertNotExpired();
      const failed = shared.failedBeforeBegin || shared.bound?.loan.connection.failed;
      if (this.#savepoint && !failed) {
        shared.pending.push({ text: `release savepoint ${this.#savepoint}` });
      } else if (failed) {
        await this.#undo();
        throw invalidTransaction(
          'Nothing was committed, because a statement of the transaction failed.',
        );
      } else if (shared.bound) {
        await shared.sender.commit(shared.bound, shared.wroteAdopted);
      }
    }).catch((error: unknown) => {
      this.state = 'rolled back';
      throw error;
    });
  }

  /** Never rejects, and does nothing once the transaction has ended. */
  async rollback(): Promise<void> {
    if (this.state !== 'open') return;
    this.#markRolledBack();
    if (!this.parent) this.#shared.idleTimer?.stop();
    await this.#inOrder(() => this.#undo());
  }

  /** Rolls back without waiting for a running statement, which could hold locks for a long time. */
  abort(): void {
    const { sender, lastStatement } = this.#shared;
    if (lastStatement) sender.cancel(lastStatement);
    void this.rollback();
  }

  #expire({ ms, onExceeded }: IdleLimit): void {
    const shared = this.#shared;
    shared.exceededIdleMs = ms;
    void this.#inOrder(async () => {
      await this.#undo();
      shared.bound = undefined;
    });
    onExceeded();
  }

  #assertNotExpired(): void {
    const { exceededIdleMs } = this.#shared;
    if (exceededIdleMs === undefined) return;
    throw invalidTransaction(
      `The transaction was rolled back, because it sent nothing for ${exceededIdleMs} ms ` +
        '(limits.idleTransactionMs). Do slow work before or after a transaction, or raise the limit.',
    );
  }

  #markRolledBack(): void {
    if (this.#child?.state === 'open') this.#child.#markRolledBack();
    this.state = 'rolled back';
  }

  async #undo(): Promise<void> {
    const { sender, bound, pending } = this.#shared;
    const name = this.#savepoint;
    if (!name) return bound && sender.rollBackAndRelease(bound);
    const unsent = pending.findIndex(({ text }) => text === `savepoint ${name}`);
    if (unsent >= 0) pending.length = unsent;
    else if (bound) {
      pending.length = 0;
      await sender.rollbackTo(bound, name);
    }
  }

  #assertUsable(access: ContextAccess): void {
    if (this.state !== 'open') throw invalidTransaction(`Transaction is already ${this.state}`);
    const { store } = this.#shared.access;
    if (access.store !== store) {
      throw invalidTransaction(
        `A transaction cannot span two databases: it is open on "${store}", and this is for ` +
          `"${access.store}". Commit or roll it back before you use the other database.`,
      );
    }
  }

  #inOrder<T>(step: () => T | Promise<T>): Promise<T> {
    const done = this.#shared.lastStep.then(step);
    this.#shared.lastStep = done.catch(() => {});
    return done;
  }
}
