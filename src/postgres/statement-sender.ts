import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError } from '../errors.ts';
import type { BudgetRequester, Loan } from '../scheduling/budget.ts';
import { isStalePlan } from './batch.ts';
import { bindingFor } from './binding.ts';
import type { Connection, Outcome } from './connection.ts';
import type { ContextAccess } from './context-access.ts';
import {
  attachRemedy,
  connectionLost,
  EXTENSIONS_CLOSED,
  isMissingDatabase,
  NO_SUCH_STATEMENT,
  NOT_RESIDENT,
  QUERY_CANCELED,
  READ_ONLY_TRANSACTION,
  readOnly,
  sqlStateOf,
} from './database-errors.ts';
import { borrow } from './endpoint.ts';
import { statementSuffixFor, type PlacementAccess } from './placement-access.ts';
import { scrubFor } from './scrub.ts';
import type { SessionTenant } from './session-tenant.ts';
import { isRead, looksLikePlainRead, type Result, type Statement } from './statement.ts';

/** The lease that an exchange works for. */
export interface SendingSession extends BudgetRequester {
  tenantInfo: SessionTenant;
  /** Replicas serve it only once they have replayed this far. */
  readonly minPosition: bigint;
  /** How long it waits for a tenant that is being moved. */
  readonly waitLimitMs: number;
  /** Throws if the statement must not start any more. */
  assertMaySend(statement: Statement): void;
  /** Reads the tenant anew from the registry. */
  reloadTenant(): Promise<SessionTenant>;
  /** Hears how long a statement waited for a connection, if it had to. */
  recordWait(ms: number): void;
  recordStatement(statement: Statement, ms: number): void;
}

/** A borrowed connection, and what it is bound to. */
export interface BoundConnection {
  readonly loan: Loan<Connection>;
  readonly route: PlacementAccess;
  readonly timeoutMs: number;
  readonly readOnly: boolean;
  readonly replica: number | undefined;
}

export interface Step {
  readonly before: readonly Statement[];
  readonly statement: Statement;
  readonly after: readonly Statement[];
}

const NONE: readonly Statement[] = [];
const BEGIN: Statement = { text: 'begin', prepare: true };
const COMMIT: Statement = { text: 'commit', prepare: true };
const CHECK_CONSTRAINTS: Statement = { text: 'set constraints all immediate' };
const ROLLBACK: Statement = { text: 'rollback' };
/** Gives a row if the transaction has written. */
const HAS_WRITTEN: Statement = {
  text: 'select where pg_catalog.pg_current_xact_id_if_assigned() is not null',
  prepare: true,
};
/** A prepared statement keeps the types of its parameters, also when a column's type changes. */
const WRONG_TYPE = /^(?:22003|22P02|22007|42804|42846|42883)$/;
const MAX_RETRIES = 2;
const MOVE_POLL_MS = 25;
/** Most reads end by themselves within this time, which spares them a cancel and a new connection. */
const CANCEL_AFTER_MS = 20;

/**
 * Sends one lease's statements. It borrows the connection, puts the binding in front and the scrub
 * behind, and repeats a statement only where at most one try can have an effect.
 */
export class StatementSender {
  /** Where the lease has sent something that may be a write. */
  wrote: PlacementAccess | undefined;
  readonly #borrower: SendingSession;
  readonly #running = new Map<Connection, Statement>();

  constructor(borrower: SendingSession) {
    this.#borrower = borrower;
  }

  /** Runs a statement as a transaction of its own. */
  single(access: ContextAccess, statement: Statement): Promise<Result> {
    return this.first(access, undefined, { before: NONE, statement, after: NONE }, undefined);
  }

  /** Runs the first step on a new loan. With `begin`, the loan passes to `keep`, even if it fails. */
  async first(
    access: ContextAccess,
    begin: Statement | undefined,
    step: Step,
    keep: ((hold: BoundConnection) => void) | undefined,
  ): Promise<Result> {
    const { before, statement } = step;
    let replica = access.replica && !this.wrote;
    const plainRead = !begin && !access.readOnly && looksHarmless(statement);
    // Set once a try may have been committed unseen. Later tries run read-only and are rolled back,
    // so PostgreSQL refuses a statement that only looked like a read.
    let lostWith: Error | undefined;
    let prepare = true;
    let planWasStale = false;
    let moveDeadline: number | undefined;
    for (let retries = 0; ;) {
      const hold = await this.#borrow(access, statement, replica, access.readOnly || !!lostWith);
      const { connection } = hold.loan;
      const { head, tail } = this.#frame(hold, begin, step, !!lostWith);
      let outcome: Outcome;
      try {
        const sending = prepare ? 'repeatable' : 'unnamed';
        outcome = await this.#send(hold, head, statement, tail, sending, plainRead);
      } catch (error) {
        hold.loan.release(connection.reusable);
        throw error;
      }
      const { error } = outcome;
      if (!error) {
        // Another text makes every connection, and a pooler too, prepare the statements anew.
        if (planWasStale) hold.route.statementSuffix = statementSuffixFor(randomUUID());
        if (keep) keep(hold);
        else hold.loan.release(connection.reusable);
        return outcome.result;
      }
      const code = sqlStateOf(error) ?? '';
      const unbound = outcome.completed < head.length - before.length;
      const moved = unbound && code === NOT_RESIDENT;
      const closed = unbound && code === EXTENSIONS_CLOSED;
      const stale: boolean =
        prepare && (isStalePlan(error) || (!!statement.prepare && WRONG_TYPE.test(code)));
      const repeatable = begin !== undefined || hold.readOnly || plainRead;
      const lost = connection.lost && repeatable && !connection.timedOut;
      const again = moved || stale || ((closed || lost) && retries++ < MAX_RETRIES);
      if (lost && !begin) lostWith ??= error;
      const replicaFailed =
        hold.replica !== undefined && !stale && (again || unbound || isConflict(error));
      if (keep && !again && !unbound && !replicaFailed) keep(hold);
      else await this.rollBackAndRelease(hold);
      if (replicaFailed) replica = false;
      else if (!again && lostWith && plainRead) throw connectionLost(lostWith);
      else if (!again) throw this.#explain(error, hold, statement);
      else if (closed) hold.route.recheck();
      else if (stale) {
        prepare = false;
        planWasStale = code !== NO_SUCH_STATEMENT;
      } else if (moved) {
        moveDeadline ??= performance.now() + this.#borrower.waitLimitMs;
        await this.#awaitMove(moveDeadline);
      }
    }
  }

  /** Runs a later step of a transaction. */
  async next(hold: BoundConnection, { before, statement, after }: Step): Promise<Result> {
    const { result, error } = await this.#send(hold, before, statement, after, 'once');
    if (error) throw this.#explain(error, hold, statement);
    if (!hold.loan.connection.inTransaction) {
      hold.loan.connection.preventReuse();
      throw new LeaseholdError('TRANSACTION_INVALID', 'A statement ended the transaction.');
    }
    return result;
  }

  async commit(hold: BoundConnection): Promise<void> {
    const { connection } = hold.loan;
    // A failed COMMIT would hand a pooler's connection on before the scrub, so it must fail earlier.
    const checks = connection.proxied ? [CHECK_CONSTRAINTS] : NONE;
    const statements = [...checks, COMMIT, scrubFor(hold.route)];
    const { result, error } = await connection.run(statements, checks.length, hold.timeoutMs);
    if (error) await this.rollBackAndRelease(hold);
    else hold.loan.release(connection.reusable);
    if (result.command === 'COMMIT') return;
    if (error) throw connection.lost ? connectionLost(error) : error;
    throw new LeaseholdError('TRANSACTION_INVALID', 'The database rolled the transaction back.');
  }

  async rollbackTo({ loan, timeoutMs }: BoundConnection, savepoint: string): Promise<void> {
    const statements = ['rollback to', 'release'].map((verb) => ({
      text: `${verb} savepoint ${savepoint}`,
    }));
    // If this fails the transaction is left failed or cut off, and cannot commit.
    await loan.connection.run(statements, 0, timeoutMs);
  }

  /** Rolls back, scrubs and ends the loan. A rollback alone would keep a session's advisory locks. */
  async rollBackAndRelease({ loan, route, timeoutMs }: BoundConnection): Promise<void> {
    const { connection } = loan;
    if (!connection.lost) {
      const statements = connection.inTransaction ? [ROLLBACK, scrubFor(route)] : [scrubFor(route)];
      const { error } = await connection.run(statements, 0, timeoutMs);
      if (error) connection.preventReuse();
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

  /** What travels before and after the first statement of a loan. */
  #frame(
    { loan, route, timeoutMs, readOnly }: BoundConnection,
    begin: Statement | undefined,
    { before, after }: Step,
    rollsBack: boolean,
  ): { head: readonly Statement[]; tail: readonly Statement[] } {
    const binding = bindingFor(route, this.#borrower.tenantInfo.key, timeoutMs, readOnly);
    if (begin) return { head: [begin, binding, ...before], tail: after };
    if (rollsBack) return { head: [BEGIN, binding], tail: [ROLLBACK, scrubFor(route)] };
    // An error skips the scrub. Only an open transaction then keeps a pooler's connection ours.
    if (loan.connection.proxied) return { head: [BEGIN, binding], tail: [scrubFor(route), COMMIT] };
    return { head: [binding], tail: [scrubFor(route)] };
  }

  async #borrow(
    access: ContextAccess,
    statement: Statement,
    wantsReplica: boolean,
    readOnly: boolean,
  ): Promise<BoundConnection> {
    const borrower = this.#borrower;
    const route = borrower.tenantInfo.placementAccess(access.store);
    const timeoutMs = access.timeoutMs ?? borrower.tenantInfo.limits.statementTimeoutMs;
    const replicas = wantsReplica ? route.replicas : undefined;
    let replica: number | undefined;
    try {
      const admitted = route.admit(borrower, borrower.tenantInfo.key);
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
          borrower.recordWait(performance.now() - asked);
        }
      }
      return { loan, route, timeoutMs, readOnly, replica };
    } catch (error) {
      if (sqlStateOf(error) !== 'TENANT_UNAVAILABLE') throw error;
      if (replica !== undefined) replicas?.watch.markDown(replica);
      else if (isMissingDatabase(error)) await this.#followFrom(route, access, error as Error);
      else throw error;
      return this.#borrow(access, statement, false, readOnly);
    }
  }

  /** A database that is gone may be one that the tenant has left. Throws if it is not. */
  async #followFrom(
    route: PlacementAccess,
    access: ContextAccess,
    { cause }: Error,
  ): Promise<void> {
    const borrower = this.#borrower;
    borrower.tenantInfo = await borrower.reloadTenant();
    if (borrower.tenantInfo.placementAccess(access.store).endpoint.key !== route.endpoint.key)
      return;
    const remedy = route.managed ? ` ${attachRemedy(borrower.tenant)}` : '';
    const message = `The database cannot be reached: it does not exist.${remedy}`;
    throw new LeaseholdError('TENANT_UNAVAILABLE', message, { cause });
  }

  async #awaitMove(deadline: number): Promise<void> {
    const borrower = this.#borrower;
    if (performance.now() >= deadline) {
      const message = `Tenant ${borrower.tenant} is being moved, or does not live where the registry says. ${attachRemedy(borrower.tenant)}`;
      throw new LeaseholdError('TENANT_UNAVAILABLE', message);
    }
    await sleep(MOVE_POLL_MS);
    borrower.tenantInfo = await borrower.reloadTenant();
  }

  async #send(
    hold: BoundConnection,
    head: readonly Statement[],
    statement: Statement,
    tail: readonly Statement[],
    sending: 'once' | 'repeatable' | 'unnamed',
    plainRead = false,
  ): Promise<Outcome> {
    const { connection } = hold.loan;
    this.#borrower.assertMaySend(statement);
    const { text, values, prepare } = statement;
    const main = prepare ? { text: text + hold.route.statementSuffix, values, prepare } : statement;
    // After a write, reads must stay off the replicas. A statement that looks like a read may still
    // write, so PostgreSQL is asked whether it did. Any other statement counts as a write.
    const mayWrite = !!hold.route.replicas && !hold.readOnly;
    const asks = mayWrite && plainRead;
    if (mayWrite && !asks) this.wrote ??= hold.route;
    let statements = asks ? [...head, main, HAS_WRITTEN, ...tail] : [...head, main, ...tail];
    if (sending === 'unnamed') statements = statements.map((each) => ({ ...each, prepare: false }));
    const started = performance.now();
    this.#running.set(connection, statement);
    try {
      const mayRepeat = sending === 'repeatable';
      const outcome = await connection.run(statements, head.length, hold.timeoutMs, mayRepeat);
      if (asks && (outcome.nextTag === 'SELECT 1' || connection.lost)) this.wrote ??= hold.route;
      return outcome;
    } finally {
      this.#running.delete(connection);
      this.#borrower.recordStatement(statement, performance.now() - started);
    }
  }

  #explain(error: Error, { loan, timeoutMs }: BoundConnection, statement: Statement): Error {
    if (loan.connection.lost) return connectionLost(error);
    const code = sqlStateOf(error);
    if (code === READ_ONLY_TRANSACTION) return readOnly(error);
    if (code === EXTENSIONS_CLOSED) {
      const message =
        'Requests may not use the schema public, which holds extensions. Run `leasehold doctor`.';
      return new LeaseholdError('TENANT_UNAVAILABLE', message, { cause: error });
    }
    if (code !== QUERY_CANCELED) return error;
    this.#borrower.assertMaySend(statement);
    const message = `A statement was cancelled, or ran past its limit of ${timeoutMs} ms.`;
    return new LeaseholdError('TIMEOUT', message, { cause: error });
  }
}

const looksHarmless = ({ plainRead, text }: Statement): boolean =>
  plainRead ?? looksLikePlainRead(text);

/** On a replica, replay can cancel a read, or have yet to bring a migration's tables and columns. */
const isConflict = (error: Error): boolean =>
  ['40001', '42P01', '42809', '42703'].includes(sqlStateOf(error) ?? '');
