import { randomUUID } from 'node:crypto';
import { LeaseholdError } from '../errors.ts';
import type { BudgetRequester, Loan } from '../scheduling/budget.ts';
import { settlesWithin } from '../scheduling/settles-within.ts';
import { performance, setTimeout, sleep } from '../timers.ts';
import { bindingFor, SET_READ_ONLY } from './binding.ts';
import { looksLikePlainRead, onlyReads } from './classify-statement.ts';
import { MAX_IDLE_RETRIES, type BatchOutcome, type Connection } from './connection.ts';
import type { ContextAccess } from './context-access.ts';
import {
  attachRemedy,
  connectionLost,
  EXTENSIONS_CLOSED,
  INSUFFICIENT_PRIVILEGE,
  isMissingDatabase,
  isStalePlan,
  NO_SUCH_STATEMENT,
  NOT_RESIDENT,
  QUERY_CANCELED,
  READ_ONLY_TRANSACTION,
  readOnly,
  sqlStateOf,
} from './database-errors.ts';
import { borrow } from './endpoint.ts';
import { statementSuffixFor, type PlacementAccess } from './placement-access.ts';
import { isRefusedEstimate } from './plan-reuse.ts';
import { PrimarySearch } from './primary-search.ts';
import { isReadOnlyRefusal, serverIsReadOnly } from './read-only-server.ts';
import { scrubFor } from './scrub.ts';
import { mayBlameSearchView } from './search-views.ts';
import type { SessionTenant } from './session-tenant.ts';
import type { Result, Statement } from './statement.ts';
import { changeVariables } from './variables.ts';

/** The session that a `StatementSender` sends for. */
export interface SendingSession extends BudgetRequester {
  tenantInfo: SessionTenant;
  /** A replica may serve the session only once it has replayed this WAL position. */
  readonly minPosition: bigint;
  /** How long a statement waits for a tenant that is being moved. */
  readonly waitLimitMs: number;
  /** Throws if the lease has ended, or if the statement is a read and its caller has gone. */
  assertMaySend(statement: Statement): void;
  /** Reads the tenant from the registry again, to learn where it lives now. */
  reloadTenant(): Promise<SessionTenant>;
  /** Reports how long a statement waited for a connection. Called only if it had to wait. */
  recordWait(ms: number): void;
  /** Reports how long a statement took, whether it succeeded or not. */
  recordStatement(statement: Statement, ms: number): void;
}

/** A borrowed connection, and what it is bound to. */
export interface BoundConnection {
  readonly loan: Loan<Connection>;
  readonly placement: PlacementAccess;
  readonly timeoutMs: number;
  readonly readOnly: boolean;
  /** The index of the replica, or undefined on the primary. */
  readonly replica: number | undefined;
  /** Whether the binding fails on a read-only server. */
  checksServer: boolean;
  /** Whether the caller's transaction may write, but its address leads to a read-only server. */
  blockedByServer: boolean;
}

/** A statement, with the savepoint commands and variables that are sent before and after it. */
export interface TransactionStep {
  readonly before: readonly Statement[];
  readonly statement: Statement;
  readonly after: readonly Statement[];
}

const NONE: readonly Statement[] = [];
const BEGIN: Statement = { text: 'begin', prepare: true };
const COMMIT: Statement = { text: 'commit', prepare: true };
const CHECK_CONSTRAINTS: Statement = { text: 'set constraints all immediate' };
const BEFORE_SEARCH: Statement = { text: 'savepoint leasehold_search' };
const AFTER_SEARCH: Statement = { text: 'release savepoint leasehold_search' };
const UNDO_SEARCH = [{ text: 'rollback to savepoint leasehold_search' }, AFTER_SEARCH];
const ROLLBACK: Statement = { text: 'rollback' };
/** Gives a row if the transaction has written. */
const HAS_WRITTEN: Statement = {
  text: 'select where pg_catalog.pg_current_xact_id_if_assigned() is not null',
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
const MOVE_POLL_MS = 25;
/** How long a paused request waits for the registry before it tries its placement again. */
const RELOAD_WAIT_MS = 500;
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
  readonly #running = new Map<Connection, Statement>();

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
    step: TransactionStep,
    keep: ((bound: BoundConnection) => void) | undefined,
  ): Promise<Result> {
    const { before, statement } = step;
    let replica = access.replica && !this.wroteTo;
    const plainRead = !begin && !access.readOnly && isPlainRead(statement);
    // Set when the connection was lost during a try, which may therefore have been committed. Later
    // tries run read-only and are rolled back, so a statement that only looked like a read cannot
    // write twice.
    let lostError: Error | undefined;
    let prepare = true;
    let searchViewError: Error | undefined;
    let planWasStale = false;
    let moveDeadline: number | undefined;
    let retries = 0;
    let idleRetries = 0;
    let search: PrimarySearch | undefined;
    while (true) {
      const bound = await this.#borrow(access, statement, replica, access.readOnly || !!lostError);
      const { connection } = bound.loan;
      if (bound.replica === undefined) {
        bound.checksServer = !search?.ended && !bound.placement.endpoint.readOnly.confirmed;
        bound.blockedByServer =
          !bound.checksServer && !bound.readOnly && !begin?.text.endsWith('read only');
      }
      const { head, tail } = this.#surround(bound, begin, step, !!lostError);
      const { searchViews } = bound.placement;
      const rerouted = searchViewError ? undefined : searchViews?.reroute(statement);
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
      const bindingFailed = outcome.completed < head.length - before.length;
      if (bindingFailed && isReadOnlyRefusal(error)) {
        search ??= new PrimarySearch();
        await search.leave(bound.placement.endpoint, bound.loan);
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
        await this.#awaitMove(moveDeadline);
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

  async commit(bound: BoundConnection): Promise<void> {
    const { connection } = bound.loan;
    // After a failed COMMIT a pooler would pass the server connection on, unscrubbed. Checking the
    // deferred constraints first makes them fail while the transaction is still open.
    const checks = connection.proxied ? [CHECK_CONSTRAINTS] : NONE;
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
    for (const statement of this.#running.values())
      if (onlyReads(statement)) this.cancel(statement);
  }

  /** Cancels the statement if it is running, and does not finish within a moment. */
  cancel(statement: Statement): void {
    for (const [connection, running] of this.#running) {
      if (running !== statement) continue;
      setTimeout(() => {
        if (this.#running.get(connection) === statement) connection.cancel();
      }, CANCEL_AFTER_MS);
    }
  }

  /** A statement on search views gets a savepoint, so that it can be sent again on the tables. */
  async #sendInTransaction(
    bound: BoundConnection,
    { before, statement, after }: TransactionStep,
  ): Promise<BatchOutcome> {
    const views = bound.placement.searchViews;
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

  /** The statements that are sent before and after the first statement on a borrowed connection. */
  #surround(
    { loan, placement, timeoutMs, readOnly, checksServer }: BoundConnection,
    begin: Statement | undefined,
    { before, statement, after }: TransactionStep,
    rollsBack: boolean,
  ): { head: readonly Statement[]; tail: readonly Statement[] } {
    const { key } = this.#session.tenantInfo;
    const binding = bindingFor(placement, key, timeoutMs, readOnly, checksServer);
    if (begin) return { head: [begin, binding, ...before], tail: after };
    const scrub = scrubFor(placement);
    if (rollsBack) return { head: [BEGIN, binding, ...before], tail: [ROLLBACK, scrub] };
    // An error skips the scrub, which is then sent separately. An explicit transaction keeps the
    // pooler from passing the server connection on in between. It also keeps a procedure in a
    // script from committing, after which the rest of the script would run unbound.
    if (loan.connection.proxied || statement.parts)
      return { head: [BEGIN, binding, ...before], tail: [scrub, COMMIT] };
    return { head: [binding, ...before], tail: [scrub] };
  }

  async #borrow(
    access: ContextAccess,
    statement: Statement,
    wantsReplica: boolean,
    readOnly: boolean,
  ): Promise<BoundConnection> {
    const session = this.#session;
    const placement = session.tenantInfo.placementAccess(access.store);
    const timeoutMs = access.timeoutMs ?? session.tenantInfo.limits.statementTimeoutMs;
    const replicas = wantsReplica ? placement.replicas : undefined;
    let replica: number | undefined;
    try {
      const admitted = placement.admit(session, session.tenantInfo.key);
      if (admitted) await admitted;
      if (replicas) replica = await replicas.watch.choose(session.minPosition);
      session.assertMaySend(statement);
      const endpoint =
        (replica !== undefined && replicas?.endpoints[replica]) || placement.endpoint;
      let loan = borrow(endpoint, session);
      if (!('release' in loan)) {
        const waitStarted = performance.now();
        try {
          loan = await loan;
        } finally {
          session.recordWait(performance.now() - waitStarted);
        }
      }
      return {
        loan,
        placement,
        timeoutMs,
        readOnly,
        replica,
        checksServer: false,
        blockedByServer: false,
      };
    } catch (error) {
      if (sqlStateOf(error) !== 'TENANT_UNAVAILABLE') throw error;
      if (replica !== undefined) replicas?.watch.markDown(replica);
      else if (isMissingDatabase(error))
        await this.#followMovedTenant(placement, access, error as Error);
      else throw error;
      return this.#borrow(access, statement, false, readOnly);
    }
  }

  /**
   * Called when a database does not exist, which may be because the tenant has moved. Reloads the
   * tenant, and throws if the registry still names that database.
   */
  async #followMovedTenant(
    placement: PlacementAccess,
    access: ContextAccess,
    { cause }: Error,
  ): Promise<void> {
    const session = this.#session;
    session.tenantInfo = await session.reloadTenant();
    if (session.tenantInfo.placementAccess(access.store).endpoint.key !== placement.endpoint.key)
      return;
    const remedy = placement.managed ? ` ${attachRemedy(session.tenant)}` : '';
    const message = `The database cannot be reached: it does not exist.${remedy}`;
    throw new LeaseholdError('TENANT_UNAVAILABLE', message, { cause });
  }

  async #awaitMove(deadline: number): Promise<void> {
    const session = this.#session;
    if (performance.now() >= deadline) {
      const message = `Tenant ${session.tenant} is being moved, or does not live where the registry says. ${attachRemedy(session.tenant)}`;
      throw new LeaseholdError('TENANT_UNAVAILABLE', message);
    }
    await sleep(MOVE_POLL_MS);
    // The tenant may serve again where it was, so a registry that is away must not hold this up.
    const lookup = session.reloadTenant();
    if (!(await settlesWithin(RELOAD_WAIT_MS, lookup))) return;
    session.tenantInfo = await lookup.catch((error: unknown) => {
      if (sqlStateOf(error) !== 'REGISTRY_UNAVAILABLE') throw error;
      return session.tenantInfo;
    });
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
    const { plans, statementSuffix } = bound.placement;
    this.#session.assertMaySend(statement);
    const { values, prepare, parts } = statement;
    const single = prepare
      ? { text: text + statementSuffix, values, prepare, replannable: true }
      : { ...statement, text };
    const { key } = this.#session.tenantInfo;
    const mayKeepPlan = prepare && sending === 'repeatable';
    const ahead =
      mayKeepPlan && plans
        ? [...head, ...plans.before(statement, key, text !== statement.text)]
        : head;
    const main = parts?.map((part): Statement => ({ text: part })) ?? [single];
    // After a write, reads must stay off the replicas. A statement that looks like a read may still
    // write, so PostgreSQL is asked whether it did. Any other statement counts as a write.
    const mayWrite = !!bound.placement.replicas && !bound.readOnly;
    const asksIfWritten = mayWrite && plainRead;
    if (mayWrite && !asksIfWritten) this.wroteTo ??= bound.placement;
    let statements = asksIfWritten
      ? [...ahead, ...main, HAS_WRITTEN, ...tail]
      : [...ahead, ...main, ...tail];
    if (sending === 'unnamed') statements = statements.map((each) => ({ ...each, prepare: false }));
    const started = performance.now();
    this.#running.set(connection, statement);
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
      this.#running.delete(connection);
      this.#session.recordStatement(statement, performance.now() - started);
    }
  }

  #translateError(
    error: Error,
    { loan, timeoutMs, blockedByServer }: BoundConnection,
    { before, statement }: TransactionStep,
  ): Error {
    if (loan.connection.lost) return connectionLost(error);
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
