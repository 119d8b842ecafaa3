import { randomUUID } from 'node:crypto';
import { LeaseholdError } from '../errors.ts';
import { performance, setTimeout } from '../timers.ts';
import { isAdoptedSchemaChange } from './adopted-binding.ts';
import type { BatchOutcome } from './batch.ts';
import { SET_READ_ONLY } from './binding.ts';
import {
  adoptedTablesChanging,
  awaitMove,
  borrowFor,
  recheckAdoptedSchema,
  type BoundConnection,
} from './bound-connection.ts';
import { looksLikePlainRead, onlyReads } from './classify-statement.ts';
import { MAX_IDLE_RETRIES } from './connection.ts';
import type { ContextAccess } from './context-access.ts';
import {
  connectionLost,
  EXTENSIONS_CLOSED,
  INSUFFICIENT_PRIVILEGE,
  isStalePlan,
  LOCK_NOT_AVAILABLE,
  NO_SUCH_STATEMENT,
  NOT_RESIDENT,
  QUERY_CANCELED,
  READ_ONLY_TRANSACTION,
  readOnly,
  sqlStateOf,
} from './database-errors.ts';
import { Pipeline } from './pipeline.ts';
import { statementSuffixFor, withSchemaFirst, type PlacementAccess } from './placement-access.ts';
import { isRefusedEstimate } from './plan-reuse.ts';
import { PrimarySearch } from './primary-search.ts';
import { isReadOnlyRefusal, serverIsReadOnly } from './read-only-server.ts';
import { HAS_WRITTEN, isRefusedWrite, scrubFor } from './scrub.ts';
import { mayBlameSearchView } from './search-views.ts';
import type { SendingSession } from './sending-session.ts';
import type { Result, Statement } from './statement.ts';
import {
  asSentTo,
  COMMIT,
  completeStep,
  isPreparedRead,
  ROLLBACK,
  surround,
  type TransactionStep,
} from './surround.ts';
import { changeVariables } from './variables.ts';

/** A statement that has been sent, or is about to be. */
interface Running {
  readonly statement: Statement;
  cancel(): void;
}

const NONE: readonly Statement[] = [];
const CHECK_CONSTRAINTS: Statement = { text: 'set constraints all immediate' };
const BEFORE_SEARCH: Statement = { text: 'savepoint leasehold_search' };
const AFTER_SEARCH: Statement = { text: 'release savepoint leasehold_search' };
const UNDO_SEARCH = [{ text: 'rollback to savepoint leasehold_search' }, AFTER_SEARCH];
/** Gives a row if the transaction has written. */
const ASK_IF_WRITTEN: Statement = {
  text: `select where ${HAS_WRITTEN}`,
  prepare: true,
};
/**
 * The errors that a prepared statement can give after a function or a type that it names has been
 * replaced, because it keeps the parameter types that it was prepared with. The last is "cache
 * lookup failed for type". A change of a column is noticed by the statement's type guard.
 */
const WRONG_TYPE = /^(?:22003|22P02|22007|42704|42804|42846|42883|XX000)$/;
/**
 * How many times a statement is retried after a lost connection or an `EXTENSIONS_CLOSED` error.
 */
const MAX_RETRIES = 2;
/**
 * Errors that a replica gives and its primary would not: replay has cancelled the read, or has not
 * yet applied the migration that adds a table or column.
 */
const REPLICA_CONFLICTS = new Set(['40001', '42P01', '42809', '42703']);
const TIME_IS_UP = new Set<unknown>([QUERY_CANCELED, LOCK_NOT_AVAILABLE]);
/**
 * When its caller has gone, a read gets this long to finish before it is cancelled. Most reads do
 * finish, which saves a cancel request and a new connection.
 */
const CANCEL_AFTER_MS = 20;

/**
 * Sends one lease's statements. It borrows a connection, and sends the binding before the statement
 * and the scrub after it. It retries a statement only when at most one of the tries can have an
 * effect.
 */
export class StatementSender {
  /**
   * A placement with replicas that the lease may have written to. Once set, reads use the primary.
   */
  wroteTo: PlacementAccess | undefined;
  readonly #session: SendingSession;
  readonly #running = new Set<Running>();

  constructor(session: SendingSession) {
    this.#session = session;
  }

  /** Runs a statement as a transaction of its own. */
  runAlone(access: ContextAccess, statement: Statement): Promise<Result> {
    const before = changeVariables(undefined, statement.variables);
    return this.runFirst(access, undefined, { before, statement, after: NONE }, undefined);
  }

  /**
   * Borrows a connection and runs the first step of a transaction, retrying where that is safe.
   * Without `begin`, the step is the whole transaction and the connection is released. With
   * `begin`, the connection is passed to `keep` once the tenant is bound, even if the statement
   * then fails.
   */
  async runFirst(
    access: ContextAccess,
    begin: Statement | undefined,
    given: TransactionStep,
    keep: ((bound: BoundConnection) => void) | undefined,
  ): Promise<Result> {
    const { statement } = given;
    let replica = access.replica && !this.wroteTo;
    const plainRead = !begin && !access.readOnly && isPlainRead(statement);
    // Set when the connection was lost during a try, which may therefore have been committed. Later
    // tries run read-only and are rolled back, so a statement that only looked like a read cannot
    // write twice.
    let lostError: Error | undefined;
    // Set when a pipeline may still run the read. It can write nothing there, but it can notify.
    let abandoned = false;
    let prepare = true;
    let searchViewError: Error | undefined;
    let planWasStale = false;
    let moveDeadline: number | undefined;
    let changeDeadline: number | undefined;
    let retries = 0;
    let idleRetries = 0;
    let search: PrimarySearch | undefined;
    let shared = !begin && isPreparedRead(statement);
    while (true) {
      const wanted = { replica, readOnly: access.readOnly || !!lostError, shared };
      const bound = await borrowFor(this.#session, access, statement, wanted);
      shared = false;
      const { connection } = bound.loan;
      if (bound.replica === undefined) {
        bound.checksServer = !search?.ended && !bound.placement.endpoint.readOnly.confirmed;
        bound.blockedByServer =
          !bound.checksServer && !bound.readOnly && !begin?.text.endsWith('read only');
      }
      const { readTimes } = bound.placement;
      const { step, searchViews } = completeStep(bound, given);
      const rerouted = searchViewError ? undefined : searchViews?.reroute(statement);
      if (bound.loan.sharing) {
        const answer = await this.#sendInPipeline(bound, step, rerouted);
        if (typeof answer === 'object') return answer;
        abandoned = answer === 'abandoned';
        if (connection.lost) replica = false;
        if (answer !== 'alone') continue;
      }
      const manner = begin ?? (lostError || abandoned ? 'undone' : 'alone');
      const { key } = this.#session.tenantInfo;
      const { head, tail, isLight } = surround(bound, key, step, manner);
      let outcome: BatchOutcome;
      try {
        const sending = prepare ? 'repeatable' : 'unnamed';
        outcome = await this.#send(bound, head, statement, tail, sending, plainRead, rerouted);
      } catch (error) {
        bound.loan.release(connection.reusable);
        throw error;
      }
      const { error } = outcome;
      if (!error) {
        connection.wasWritable ||= bound.checksServer;
        if (searchViewError) searchViews?.noteFailure(statement, searchViewError);
        // A new suffix changes the texts, so every connection and pooler prepares them again.
        if (planWasStale) bound.placement.statementSuffix = statementSuffixFor(randomUUID());
        if (keep) keep(bound);
        else bound.loan.release(connection.reusable);
        return outcome.result;
      }
      const neverRan = connection.expiredIdle && outcome.completed === 0;
      if (neverRan && idleRetries++ < MAX_IDLE_RETRIES) {
        bound.loan.release(false);
        continue;
      }
      const code = sqlStateOf(error) ?? '';
      const bindingFailed = outcome.completed < head.length - step.before.length;
      if (bindingFailed && isReadOnlyRefusal(error)) {
        search ??= new PrimarySearch();
        await search.leave(bound.placement.endpoint, bound.loan);
        continue;
      }
      if (isAdoptedSchemaChange(error)) {
        await this.rollBackAndRelease(bound);
        changeDeadline ??= performance.now() + this.#session.waitLimitMs;
        // A replica may only be behind the last check.
        if (bound.replica === undefined) recheckAdoptedSchema(bound, changeDeadline);
        replica = false;
        continue;
      }
      if (bindingFailed && isLight && !connection.lost) {
        bound.placement.triesLightBinding = false;
        await this.rollBackAndRelease(bound);
        continue;
      }
      if (isPreparedRead(statement)) readTimes?.recordUnfit(statement.text, key);
      if (abandoned && !lostError && isRefusedWrite(error)) {
        abandoned = false;
        await this.rollBackAndRelease(bound);
        continue;
      }
      const moved = bindingFailed && code === NOT_RESIDENT;
      const extensionsClosed = bindingFailed && code === EXTENSIONS_CLOSED;
      const wrongType = !!outcome.guardFailure || (!!statement.prepare && WRONG_TYPE.test(code));
      const stale: boolean = prepare && (isStalePlan(error) || wrongType);
      if (rerouted && !stale && !bindingFailed && !connection.lost && mayBlameSearchView(error)) {
        searchViewError = error;
        await this.rollBackAndRelease(bound);
        continue;
      }
      const repeatable = begin !== undefined || bound.readOnly || plainRead;
      const lost = connection.lost && repeatable && !connection.timedOut;
      const countsAsRetry = !moved && !stale && (extensionsClosed || lost);
      const tryAgain = moved || stale || (countsAsRetry && retries < MAX_RETRIES);
      if (countsAsRetry) retries++;
      if (lost && !begin) lostError ??= error;
      const replicaFailed =
        bound.replica !== undefined &&
        !stale &&
        (tryAgain || bindingFailed || isReplicaConflict(error));
      if (keep && !tryAgain && !bindingFailed && !replicaFailed) keep(bound);
      else await this.rollBackAndRelease(bound);
      if (replicaFailed) replica = false;
      else if (!tryAgain && lostError && plainRead) throw connectionLost(lostError);
      else if (!tryAgain) throw this.#translateError(error, bound, step);
      else if (extensionsClosed) bound.placement.recheck();
      else if (stale) {
        prepare = false;
        planWasStale = code !== NO_SUCH_STATEMENT && outcome.guardFailure !== 'unusable';
      } else if (moved) {
        moveDeadline ??= performance.now() + this.#session.waitLimitMs;
        await awaitMove(this.#session, moveDeadline);
      }
    }
  }

  /** Runs a later step of a transaction. */
  async runNext(bound: BoundConnection, step: TransactionStep): Promise<Result> {
    const { result, error } = await this.#sendInTransaction(bound, step);
    if (error) throw this.#translateError(error, bound, step);
    if (!bound.loan.connection.inTransaction) {
      bound.loan.connection.preventReuse();
      throw new LeaseholdError('TRANSACTION_INVALID', 'A statement ended the transaction.');
    }
    return result;
  }

  /** With `adoptedFirst`, deferred triggers find the adopted tables first, whatever the binding says. */
  async commit(bound: BoundConnection, adoptedFirst: boolean): Promise<void> {
    const { connection } = bound.loan;
    // After a failed COMMIT a pooler would pass the server connection on, unscrubbed. Checking the
    // deferred constraints first makes them fail while the transaction is still open.
    const checks = connection.proxied ? [CHECK_CONSTRAINTS] : [];
    const binding = adoptedFirst && withSchemaFirst(bound.placement, true).adoption?.binding;
    if (binding) checks.unshift(binding.setSearchPath);
    const statements = [...checks, COMMIT, scrubFor(bound.placement)];
    const { result, error } = await connection.run(statements, checks.length, bound.timeoutMs);
    if (error) await this.rollBackAndRelease(bound);
    else bound.loan.release(connection.reusable);
    if (result.command === 'COMMIT') return;
    if (error) throw connection.lost ? connectionLost(error) : error;
    throw new LeaseholdError('TRANSACTION_INVALID', 'The database rolled the transaction back.');
  }

  async rollbackTo({ loan, timeoutMs }: BoundConnection, savepoint: string): Promise<void> {
    const statements = ['rollback to', 'release'].map((verb) => ({
      text: `${verb} savepoint ${savepoint}`,
    }));
    // An error is ignored: it leaves the transaction failed or disconnected, so it cannot commit.
    await loan.connection.run(statements, 0, timeoutMs);
  }

  /** Rolls back, scrubs and releases the connection. A rollback alone would keep advisory locks. */
  async rollBackAndRelease({ loan, placement, timeoutMs }: BoundConnection): Promise<void> {
    const { connection } = loan;
    if (!connection.lost) {
      const statements = connection.inTransaction
        ? [ROLLBACK, scrubFor(placement)]
        : [scrubFor(placement)];
      const { error } = await connection.run(statements, 0, timeoutMs);
      if (error) connection.preventReuse();
    }
    loan.release(connection.reusable);
  }

  /** Cancels the reads that are running. Writes are left to finish. */
  cancelReads(): void {
    for (const { statement } of this.#running) if (onlyReads(statement)) this.cancel(statement);
  }

  /** Cancels the statement if it is running, and does not finish within a moment. */
  cancel(statement: Statement): void {
    for (const running of this.#running) {
      if (running.statement !== statement) continue;
      setTimeout(() => {
        if (this.#running.has(running)) running.cancel();
      }, CANCEL_AFTER_MS);
    }
  }

  /**
   * Sends a read on a shared connection, and releases that unless the verdict is `alone`. A read that
   * fails there has changed nothing, so it is sent again by itself, where each kind of failure is
   * handled. Only one that has used up its time is not.
   */
  async #sendInPipeline(
    bound: BoundConnection,
    step: TransactionStep,
    rerouted: string | undefined,
  ): Promise<Result | 'alone' | 'unsent' | 'abandoned' | 'failed'> {
    const { loan, placement, timeoutMs } = bound;
    const { statement } = step;
    const session = this.#session;
    const { key } = session.tenantInfo;
    const noteUnfit = (): void => placement.readTimes?.recordUnfit(statement.text, key);
    const started = performance.now();
    const ticket = Pipeline.join(loan, scrubFor(placement), {
      timeoutMs,
      onStall: noteUnfit,
      compose: () => {
        const { head, tail } = surround(bound, key, step, 'pipelined');
        const planning = placement.plans?.before(statement, key, !!rerouted) ?? NONE;
        const main = asSentTo(placement, statement, rerouted ?? statement.text);
        const statements = [...head, ...planning, main, ...tail];
        return { statements, mainIndex: head.length + planning.length };
      },
    });
    const running = { statement, cancel: ticket.cancel };
    this.#running.add(running);
    const verdict = await ticket.verdict;
    this.#running.delete(running);
    if (verdict === 'alone') return verdict;
    loan.release(true);
    if (typeof verdict === 'string') return verdict;
    const { result, error } = verdict;
    if (error) noteUnfit();
    const { lost, timedOut } = loan.connection;
    const isFinal = TIME_IS_UP.has(sqlStateOf(error)) || (timedOut && bound.replica === undefined);
    if (error && !isFinal) return lost ? 'abandoned' : 'failed';
    session.recordStatement(statement, performance.now() - started);
    if (error) throw this.#translateError(error, bound, step);
    return result;
  }

  /** A statement on search views gets a savepoint, so that it can be sent again on the tables. */
  async #sendInTransaction(bound: BoundConnection, given: TransactionStep): Promise<BatchOutcome> {
    const { step, searchViews: views } = completeStep(bound, given);
    const { before, statement, after } = step;
    const rerouted = views?.reroute(statement);
    if (!rerouted) return this.#send(bound, before, statement, after, 'once');
    const head = [...before, BEFORE_SEARCH];
    const tail = [AFTER_SEARCH, ...after];
    const outcome = await this.#send(bound, head, statement, tail, 'once', false, rerouted);
    const { error, completed } = outcome;
    if (!error || completed !== head.length) return outcome;
    if (bound.loan.connection.lost || !mayBlameSearchView(error)) return outcome;
    const onTables = await this.#send(bound, UNDO_SEARCH, statement, after, 'once');
    if (!onTables.error) views?.noteFailure(statement, error);
    return onTables;
  }

  async #send(
    bound: BoundConnection,
    head: readonly Statement[],
    statement: Statement,
    tail: readonly Statement[],
    sending: 'once' | 'repeatable' | 'unnamed',
    plainRead = false,
    text = statement.text,
  ): Promise<BatchOutcome> {
    const { connection } = bound.loan;
    const { plans } = bound.placement;
    this.#session.assertMaySend(statement);
    const { prepare, parts } = statement;
    const { key } = this.#session.tenantInfo;
    const mayKeepPlan = prepare && sending === 'repeatable';
    const ahead =
      mayKeepPlan && plans
        ? [...head, ...plans.before(statement, key, text !== statement.text)]
        : head;
    const main = parts?.map((part): Statement => ({ text: part })) ?? [
      asSentTo(bound.placement, statement, text),
    ];
    // After a write, reads must stay off the replicas. A statement that looks like a read may still
    // write, so PostgreSQL is asked whether it did. Any other statement counts as a write.
    const mayWrite = !!bound.placement.replicas && !bound.readOnly;
    const asksIfWritten = mayWrite && plainRead;
    if (mayWrite && !asksIfWritten) this.wroteTo ??= bound.placement;
    let statements = asksIfWritten
      ? [...ahead, ...main, ASK_IF_WRITTEN, ...tail]
      : [...ahead, ...main, ...tail];
    if (sending === 'unnamed') statements = statements.map((each) => ({ ...each, prepare: false }));
    const started = performance.now();
    const running = { statement, cancel: () => connection.cancel() };
    this.#running.add(running);
    try {
      const mayRepeat = sending === 'repeatable';
      const timeoutMs = bound.timeoutMs * main.length;
      const outcome = await connection.run(statements, ahead.length, timeoutMs, mayRepeat);
      const inPlanning = outcome.completed >= head.length && outcome.completed < ahead.length;
      // As when a type guard is refused, the statement is then sent again, unprepared and alone.
      if (inPlanning && isRefusedEstimate(outcome.error)) outcome.guardFailure = 'unusable';
      if (parts) outcome.result = { rows: [], command: '', rowCount: 0 };
      if (asksIfWritten && (outcome.nextTag === 'SELECT 1' || connection.lost))
        this.wroteTo ??= bound.placement;
      return outcome;
    } finally {
      this.#running.delete(running);
      this.#session.recordStatement(statement, performance.now() - started);
    }
  }

  #translateError(
    error: Error,
    { loan, timeoutMs, blockedByServer }: BoundConnection,
    { before, statement }: TransactionStep,
  ): Error {
    if (loan.connection.lost) return connectionLost(error);
    if (isAdoptedSchemaChange(error)) return adoptedTablesChanging(error);
    const code = sqlStateOf(error);
    if (code === READ_ONLY_TRANSACTION) {
      const onPurpose = !blockedByServer || before.includes(SET_READ_ONLY);
      return onPurpose ? readOnly(error) : serverIsReadOnly(error);
    }
    if (code === EXTENSIONS_CLOSED) {
      const message =
        'Requests may not use a schema that holds extensions. Run `leasehold doctor`.';
      return new LeaseholdError('TENANT_UNAVAILABLE', message, { cause: error });
    }
    if (code === INSUFFICIENT_PRIVILEGE && /for (function|procedure) /.test(error.message))
      error.message += '. If requests need it, grant EXECUTE on it: see `leasehold doctor`.';
    if (code !== QUERY_CANCELED) return error;
    this.#session.assertMaySend(statement);
    const message = `A statement was cancelled, or ran past its limit of ${timeoutMs} ms.`;
    return new LeaseholdError('TIMEOUT', message, { cause: error });
  }
}

const isPlainRead = ({ plainRead, text }: Statement): boolean =>
  plainRead ?? looksLikePlainRead(text);

const isReplicaConflict = (error: Error): boolean => REPLICA_CONFLICTS.has(sqlStateOf(error) ?? '');
