import { LeaseholdError } from '../errors.ts';
import { SET_READ_ONLY } from './binding.ts';
import type { ContextAccess } from './context-access.ts';
import type { BoundConnection, StatementSender } from './statement-sender.ts';
import type { Result, Statement } from './statement.ts';

export interface TransactionOptions {
  isolationLevel?: string | undefined;
  readOnly?: boolean | undefined;
}

const ISOLATION_LEVELS = ['read uncommitted', 'read committed', 'repeatable read', 'serializable'];

const ENTER_READ_ONLY = [{ text: 'savepoint leasehold_read' }, SET_READ_ONLY];
const LEAVE_READ_ONLY = [{ text: 'release savepoint leasehold_read' }];

export const invalidTransaction = (message: string): LeaseholdError =>
  new LeaseholdError('TRANSACTION_INVALID', message);

/** What a transaction and its savepoints have in common. */
interface Shared {
  readonly exchange: StatementSender;
  readonly access: ContextAccess;
  readonly begin: Statement;
  /** Savepoint commands that will travel with the next statement. */
  pending: Statement[];
  hold: BoundConnection | undefined;
  /** The first statement failed before a connection was held: nothing more may run. */
  failedBeforeBegin: boolean;
  tail: Promise<unknown>;
  savepoints: number;
}

/**
 * A transaction, or a savepoint in one. It sends nothing and holds no connection until its first
 * statement, with which `BEGIN` and the binding travel. Its statements run one after another.
 */
export class Transaction {
  readonly parent: Transaction | undefined;
  state: 'open' | 'committed' | 'rolled back' = 'open';
  readonly #shared: Shared;
  readonly #savepoint: string | undefined;
  #child: Transaction | undefined;
  #lastSibling: Promise<unknown> = Promise.resolve();

  static begin(
    exchange: StatementSender,
    access: ContextAccess,
    options: TransactionOptions,
  ): Transaction {
    const { isolationLevel: level, readOnly } = options;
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
    return new Transaction({
      exchange,
      access,
      begin: { text, prepare: true },
      pending: [],
      hold: undefined,
      failedBeforeBegin: false,
      tail: Promise.resolve(),
      savepoints: 0,
    });
  }

  private constructor(shared: Shared, parent?: Transaction) {
    this.#shared = shared;
    this.parent = parent;
    if (!parent) return;
    const name = (this.#savepoint = `leasehold_${++shared.savepoints}`);
    void this.#inOrder(() => shared.pending.push({ text: `savepoint ${name}` }));
  }

  sharesConnectionWith(other: Transaction): boolean {
    return this.#shared === other.#shared;
  }

  belongsTo(exchange: StatementSender): boolean {
    return this.#shared.exchange === exchange;
  }

  savepoint(access: ContextAccess): Transaction {
    this.#assertUsable(access);
    return (this.#child = new Transaction(this.#shared, this));
  }

  /** Of two savepoints side by side, the first one's rollback would undo the second's commit. */
  assertInnermost(): void {
    if (this.#child?.state !== 'open') return;
    throw invalidTransaction(
      'Another transaction is still open inside this one. Finish it first, or use transactional().',
    );
  }

  /** Savepoints cannot overlap, so those that are asked for together take turns. */
  takeTurn<T>(work: () => Promise<T>): Promise<T> {
    const turn = this.#lastSibling.then(work);
    this.#lastSibling = turn.catch(() => {});
    return turn;
  }

  async query(statement: Statement, access: ContextAccess): Promise<Result> {
    this.#assertUsable(access);
    const shared = this.#shared;
    return this.#inOrder(async () => {
      if (shared.failedBeforeBegin)
        throw invalidTransaction('An earlier statement of the transaction failed.');
      // A savepoint undoes the switch to read-only when it is released.
      const fenced = access.readOnly && !shared.access.readOnly;
      const before = [...shared.pending.splice(0), ...(fenced ? ENTER_READ_ONLY : [])];
      const step = { before, statement, after: fenced ? LEAVE_READ_ONLY : [] };
      if (shared.hold) return shared.exchange.next(shared.hold, step);
      try {
        return await shared.exchange.first(shared.access, shared.begin, step, (hold) => {
          shared.hold = hold;
        });
      } finally {
        shared.failedBeforeBegin = !shared.hold;
      }
    });
  }

  async commit(): Promise<void> {
    this.#assertUsable(this.#shared.access);
    if (this.#child?.state === 'open') {
      throw invalidTransaction('A transaction cannot commit while one inside it is still open.');
    }
    this.state = 'committed';
    const shared = this.#shared;
    await this.#inOrder(async () => {
      const failed = shared.failedBeforeBegin || shared.hold?.loan.connection.failed;
      if (this.#savepoint && !failed) {
        shared.pending.push({ text: `release savepoint ${this.#savepoint}` });
      } else if (failed) {
        await this.#undo();
        throw invalidTransaction('Nothing was committed, because a statement failed on the way.');
      } else if (shared.hold) {
        await shared.exchange.commit(shared.hold);
      }
    }).catch((error: unknown) => {
      this.state = 'rolled back';
      throw error;
    });
  }

  /** Never rejects, and does nothing once the transaction has ended. */
  async rollback(): Promise<void> {
    if (this.state !== 'open') return;
    this.#abandon();
    await this.#inOrder(() => this.#undo());
  }

  #abandon(): void {
    if (this.#child?.state === 'open') this.#child.#abandon();
    this.state = 'rolled back';
  }

  async #undo(): Promise<void> {
    const { exchange, hold, pending } = this.#shared;
    const name = this.#savepoint;
    if (!name) return hold && exchange.rollBackAndRelease(hold);
    const unsent = pending.findIndex(({ text }) => text === `savepoint ${name}`);
    if (unsent >= 0) pending.length = unsent;
    else if (hold) {
      pending.length = 0;
      await exchange.rollbackTo(hold, name);
    }
  }

  #assertUsable(access: ContextAccess): void {
    if (this.state !== 'open')
      throw invalidTransaction(`The transaction was already ${this.state}.`);
    const { store } = this.#shared.access;
    if (access.store !== store) {
      throw invalidTransaction(
        `A transaction cannot span two databases: it is open on "${store}", and this is for ` +
          `"${access.store}". Finish the one before you use the other.`,
      );
    }
  }

  #inOrder<T>(step: () => T | Promise<T>): Promise<T> {
    const done = this.#shared.tail.then(step);
    this.#shared.tail = done.catch(() => {});
    return done;
  }
}
