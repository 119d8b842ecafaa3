import { setTimeout as sleep } from 'node:timers/promises';
import type { TenantLimits } from '../config/settings.ts';
import { LeaseholdError } from '../errors.ts';
import type { BudgetClaim, Loan } from '../scheduling/budget.ts';
import { isStalePlan } from './batch.ts';
import { bindingFor, scrubFor, SET_READ_ONLY, type Route } from './binding.ts';
import type { Connection, Outcome } from './connection.ts';
import { connectionLost, NOT_RESIDENT, readOnly, sqlStateOf } from './database-errors.ts';
import { borrow } from './endpoint.ts';
import { isPure, isRead, type Result, type Statement } from './statement.ts';

/** A tenant, as far as its statements are concerned. */
export interface Tenancy {
  readonly key: string;
  readonly id: string;
  readonly limits: TenantLimits & { statementTimeoutMs: number };
  /** `store` is `main`, or the name of a module with a private database. */
  route(store: string): Route;
}

/** How one context uses the tenant's databases. */
export interface Access {
  readonly store: string;
  readonly readOnly: boolean;
  readonly replica: boolean;
  readonly timeoutMs: number | undefined;
}

/** The lease that an exchange works for. */
export interface Borrower extends BudgetClaim {
  tenancy: Tenancy;
  /** Replicas serve it only once they have replayed this far. */
  readonly minPosition: bigint;
  /** How long it waits for a tenant that is being moved. */
  readonly patienceMs: number;
  /** Throws if the statement must not start any more. */
  assertMaySend(statement: Statement): void;
  /** Reads the tenant anew from the registry. */
  relocate(): Promise<Tenancy>;
  /** Hears how long a statement waited for a connection, if it had to. */
  waited(ms: number): void;
  observe(statement: Statement, ms: number): void;
}

/** A borrowed connection, and what it is bound to. */
export interface Hold {
  readonly loan: Loan<Connection>;
  readonly route: Route;
  readonly timeoutMs: number;
  readonly readOnly: boolean;
  readonly replica: number | undefined;
  /** Something ran that may have left state on the connection. */
  dirty: boolean;
}

export interface Step {
  readonly before: readonly Statement[];
  readonly statement: Statement;
  readonly after: readonly Statement[];
}

const NONE: readonly Statement[] = [];
const COMMIT: Statement = { text: 'commit', key: 'commit' };
const ROLLBACK: Statement = { text: 'rollback' };
const MAX_RETRIES = 2;
const MOVE_POLL_MS = 25;
/** Most reads end by themselves within this time, which spares them a cancel and a new connection. */
const CANCEL_AFTER_MS = 20;

/**
 * Sends one lease's statements. It borrows the connection, puts the binding in front and the scrub
 * behind, and repeats a statement only where the first try cannot have been committed.
 */
export class Exchange {
  /** Where the lease has sent something that may be a write. */
  wrote: Route | undefined;
  readonly #borrower: Borrower;
  readonly #running = new Map<Connection, Statement>();

  constructor(borrower: Borrower) {
    this.#borrower = borrower;
  }

  /** Runs a statement as a transaction of its own. */
  single(access: Access, statement: Statement): Promise<Result> {
    return this.first(access, undefined, { before: NONE, statement, after: NONE }, undefined);
  }

  /** Runs the first step on a new loan. With `begin`, the loan passes to `keep`, even if it fails. */
  async first(
    access: Access,
    begin: Statement | undefined,
    { before, statement, after }: Step,
    keep: ((hold: Hold) => void) | undefined,
  ): Promise<Result> {
    const opening = begin ?? (access.readOnly ? SET_READ_ONLY : undefined);
    let replica = access.replica && !this.wrote;
    let moveDeadline: number | undefined;
    for (let retries = 0; ;) {
      const hold = await this.#borrow(access, statement, replica);
      const { connection } = hold.loan;
      const binding = bindingFor(hold.route, this.#borrower.tenancy.key, hold.timeoutMs);
      const head = opening ? [opening, binding, ...before] : [binding, ...before];
      const tail = begin || statement.pure ? after : [scrubFor(hold.route)];
      let outcome: Outcome;
      try {
        outcome = await this.#send(hold, head, statement, tail);
      } catch (error) {
        hold.loan.release(connection.reusable);
        throw error;
      }
      const { error } = outcome;
      if (!error) {
        if (keep) keep(hold);
        else hold.loan.release(connection.reusable);
        return outcome.result;
      }
      const unbound = outcome.completed < head.length - before.length;
      const moved = unbound && sqlStateOf(error) === NOT_RESIDENT;
      const uncommitted = begin !== undefined || statement.pure || access.readOnly;
      const transient = isStalePlan(error) || (connection.lost && uncommitted);
      const again = moved || (transient && !connection.timedOut && retries++ < MAX_RETRIES);
      const replicaFailed = hold.replica !== undefined && (again || unbound || isConflict(error));
      if (keep && !again && !unbound && !replicaFailed) keep(hold);
      else await this.giveBack(hold);
      if (replicaFailed) replica = false;
      else if (moved) {
        await this.#awaitMove((moveDeadline ??= performance.now() + this.#borrower.patienceMs));
      } else if (!again) throw this.#explain(error, hold, statement);
    }
  }

  /** Runs a later step of a transaction. */
  async next(hold: Hold, { before, statement, after }: Step): Promise<Result> {
    const { result, error } = await this.#send(hold, before, statement, after);
    if (error) throw this.#explain(error, hold, statement);
    if (!hold.loan.connection.inTransaction) {
      hold.loan.connection.distrust();
      throw new LeaseholdError('TRANSACTION_INVALID', 'A statement ended the transaction.');
    }
    return result;
  }

  async commit(hold: Hold): Promise<void> {
    const { connection } = hold.loan;
    const statements = hold.dirty ? [COMMIT, scrubFor(hold.route)] : [COMMIT];
    const { result, error } = await connection.run(statements, 0, hold.timeoutMs);
    if (!error) hold.dirty = false;
    await this.giveBack(hold);
    if (result.command === 'COMMIT') return;
    if (error) throw connection.lost ? connectionLost(error) : error;
    throw new LeaseholdError('TRANSACTION_INVALID', 'The database rolled the transaction back.');
  }

  async rollbackTo({ loan, timeoutMs }: Hold, savepoint: string): Promise<void> {
    const statements = ['rollback to', 'release'].map((verb) => ({
      text: `${verb} savepoint ${savepoint}`,
    }));
    // If this fails the transaction is left failed or cut off, and cannot commit.
    await loan.connection.run(statements, 0, timeoutMs);
  }

  /** Rolls back and scrubs as far as needed, then ends the loan. */
  async giveBack({ loan, route, timeoutMs, dirty }: Hold): Promise<void> {
    const { connection } = loan;
    const statements = connection.inTransaction ? [ROLLBACK] : [];
    if (dirty) statements.push(scrubFor(route));
    if (statements.length > 0 && !connection.lost) {
      const { error } = await connection.run(statements, 0, timeoutMs);
      if (error) connection.distrust();
    }
    loan.release(connection.reusable);
  }

  /** Cancels the reads that are running. Writes are left to finish. */
  cancelReads(): void {
    for (const [connection, statement] of this.#running) {
      if (!isRead(statement.text)) continue;
      setTimeout(() => {
        if (this.#running.get(connection) === statement) connection.cancel();
      }, CANCEL_AFTER_MS);
    }
  }

  async #borrow(access: Access, statement: Statement, wantsReplica: boolean): Promise<Hold> {
    const borrower = this.#borrower;
    const route = borrower.tenancy.route(access.store);
    const timeoutMs = access.timeoutMs ?? borrower.tenancy.limits.statementTimeoutMs;
    const replicas = wantsReplica ? route.replicas : undefined;
    let replica: number | undefined;
    try {
      const admitted = route.admit(borrower);
      if (admitted) await admitted;
      if (replicas) replica = await replicas.watch.choose(borrower.minPosition);
      borrower.assertMaySend(statement);
      const endpoint = (replica !== undefined && replicas?.endpoints[replica]) || route.endpoint;
      let loan = borrow(endpoint, borrower);
      if (!('release' in loan)) {
        const asked = performance.now();
        try {
          loan = await loan;
        } finally {
          borrower.waited(performance.now() - asked);
        }
      }
      return { loan, route, timeoutMs, readOnly: access.readOnly, replica, dirty: false };
    } catch (error) {
      if (sqlStateOf(error) !== 'TENANT_UNAVAILABLE') throw error;
      if (replica !== undefined) replicas?.watch.markDown(replica);
      else if (!(await this.#movedFrom(route, access, error as Error))) throw error;
      return this.#borrow(access, statement, false);
    }
  }

  /** A database that is gone may be one that the tenant has left. */
  async #movedFrom(route: Route, access: Access, { cause }: Error): Promise<boolean> {
    if (sqlStateOf(cause) !== '3D000') return false;
    const borrower = this.#borrower;
    borrower.tenancy = await borrower.relocate();
    return borrower.tenancy.route(access.store).endpoint.key !== route.endpoint.key;
  }

  async #awaitMove(deadline: number): Promise<void> {
    const borrower = this.#borrower;
    if (performance.now() >= deadline) {
      const message = `Tenant ${borrower.tenant} is being moved, or does not live where the registry says.`;
      throw new LeaseholdError('TENANT_UNAVAILABLE', message);
    }
    await sleep(MOVE_POLL_MS);
    borrower.tenancy = await borrower.relocate();
  }

  async #send(
    hold: Hold,
    head: readonly Statement[],
    statement: Statement,
    tail: readonly Statement[],
  ): Promise<Outcome> {
    const { connection } = hold.loan;
    this.#borrower.assertMaySend(statement);
    const { text, values, key } = statement;
    const main = key === undefined ? statement : { text, values, key: hold.route.scope + key };
    if (!statement.pure) {
      hold.dirty = true;
      if (hold.route.replicas && !hold.readOnly && !isPure(statement.label ?? text)) {
        this.wrote ??= hold.route;
      }
    }
    const started = performance.now();
    this.#running.set(connection, statement);
    try {
      return await connection.run([...head, main, ...tail], head.length, hold.timeoutMs);
    } finally {
      this.#running.delete(connection);
      this.#borrower.observe(statement, performance.now() - started);
    }
  }

  #explain(error: Error, { loan, timeoutMs }: Hold, statement: Statement): Error {
    if (loan.connection.lost) return connectionLost(error);
    const code = sqlStateOf(error);
    if (code === '25006') return readOnly(error);
    if (code !== '57014') return error;
    this.#borrower.assertMaySend(statement);
    const message = `A statement was cancelled, or ran past its limit of ${timeoutMs} ms.`;
    return new LeaseholdError('TIMEOUT', message, { cause: error });
  }
}

/** On a replica, replay can cancel a read, or have yet to bring a migration's tables and columns. */
const isConflict = (error: Error): boolean =>
  ['40001', '42P01', '42703'].includes(sqlStateOf(error) ?? '');
