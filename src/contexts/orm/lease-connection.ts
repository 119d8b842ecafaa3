import {
  isRaw,
  raw,
  type Dictionary,
  type LogContext,
  type QueryResult,
  type Routine,
} from '@mikro-orm/core';
import { NativeQueryBuilder, type PostgreSqlConnection } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../errors.ts';
import { sqlStateOf } from '../../postgres/database-errors.ts';
import { asScript } from '../../postgres/split-statements.ts';
import type { Result, Row, Statement } from '../../postgres/statement.ts';
import { untilAborted } from '../../scheduling/until-aborted.ts';
import { refuseAmbiguousSubquery } from './ambiguous-subqueries.ts';
import { affectedRowsOf, transactionOf, type Destination } from './create-kysely.ts';
import { neverPrepare, preparedRead } from './prepared-reads.ts';
import { tableKeysOf } from './table-keys.ts';
import { TransactionalConnection } from './transactional-connection.ts';

export type { AttachedLease } from './attached-connection.ts';

/**
 * The SQLSTATEs for errors of syntax, types and parameters. A prepared read that fails with one has
 * changed nothing, and may still work with its values inlined.
 */
const MAY_NEED_INLINING = /^(?:42|22|08P01)/;

const ABORT_STRATEGIES = ['ignore query', 'cancel query', 'kill session'];

type Query = Parameters<PostgreSqlConnection['execute']>[0];
type Params = readonly unknown[] | Dictionary<unknown>;
type Method = 'all' | 'get' | 'run';
type SqlWithParams = { sql: string; params: unknown[] };
/** MikroORM passes a query's abort options inside its context for the logger. */
type QueryOptions = LogContext & { signal?: AbortSignal; inflightQueryAbortStrategy?: string };

/** The connection that MikroORM's driver sends its statements to, and compiled queries theirs. */
export class LeaseConnection extends TransactionalConnection {
  override async execute<T>(
    given: Query,
    params: Params = [],
    method: Method = 'all',
    ctx?: unknown,
    options?: QueryOptions,
  ): Promise<T> {
    const { session } = this.activeLease;
    try {
      const query = this.resolveQuery(given, params);
      const run = async (): Promise<T> =>
        answerFor(method, await this.send(query, await this.destinationOf(ctx), options)) as T;
      if (!this.mayLog(options)) return await run();
      const { text, context } = this.logEntry(query, options);
      return await this.executeQuery(text, run, context);
    } catch (error) {
      throw session.noteFailure(error);
    }
  }

  /** Runs a compiled query's statement, and gives its rows. */
  async executeCompiled(statement: Statement, ctx: unknown): Promise<Row[]> {
    const { session, access } = this.activeLease;
    refuseAmbiguousSubquery(statement.text, access.adoptedFirst);
    const run = async (): Promise<Row[]> => {
      const { within, variables } = ctx
        ? await this.destinationOf(ctx)
        : this.destinationFor(undefined);
      // A statement that was prepared before a migration can fail. Inside a transaction it could
      // not be retried, so there the statement is not prepared.
      const sent = { ...statement, variables, prepare: !within, tables: this.tableKeys };
      return (await session.query(sent, access, within)).rows;
    };
    try {
      if (!this.mayLog(undefined)) return await run();
      return await this.executeQuery(statement.text, run, { params: statement.values });
    } catch (error) {
      throw session.noteFailure(error);
    }
  }

  override async executeDump(dump: string): Promise<void> {
    const { session } = this.activeLease;
    try {
      await this.query(asScript({ text: dump }), this.destinationFor(undefined), undefined);
    } catch (error) {
      const converter = this.platform.getExceptionConverter();
      const isOurs = error instanceof LeaseholdError;
      throw session.noteFailure(isOurs ? error : converter.convertException(error as Error));
    }
  }

  override async *stream<T>(
    given: Query,
    params: Params = [],
    ctx?: unknown,
    options?: QueryOptions,
    chunkSize = 100,
  ): AsyncIterableIterator<T> {
    const { session, access } = this.activeLease;
    const query = this.resolveQuery(given, params);
    const { within, variables } = await this.destinationOf(ctx);
    const chunks = session.stream({ ...this.inlined(query), variables }, access, within, chunkSize);
    const entry = this.mayLog(options) ? this.logEntry(query, options) : undefined;
    const signal = options?.signal;
    try {
      if (entry) this.logQuery(entry.text, entry.context);
      while (true) {
        signal?.throwIfAborted();
        const chunk = await untilAborted(signal, chunks.next());
        if (chunk.done) return;
        yield* chunk.value as T[];
      }
    } catch (error) {
      if (entry) this.logQuery(entry.text, { ...entry.context, level: 'error' });
      throw error;
    } finally {
      // After an abort, a fetch may still be running. The cursor is closed once that has ended.
      const closing = chunks.return(undefined);
      if (signal?.aborted) closing.catch(() => {});
      else await closing;
    }
  }

  /** MikroORM would look for a function without a schema in `public`, and not in the tenant's. */
  protected override async callRoutineFunction<T>(
    routine: Routine,
    args: Record<string, unknown>,
    ctx?: unknown,
  ): Promise<T> {
    if (routine.schema) return super.callRoutineFunction(routine, args, ctx);
    const values = routine.params.map((param) =>
      this.convertRoutineInbound(args[param.name], param),
    );
    const call = `${this.platform.quoteIdentifier(routine.name)}(${values.map(() => '?').join(', ')})`;
    const [row] = await this.execute<Row[]>(`select ${call} as value`, values, 'all', ctx);
    return this.convertRoutineOutbound(row?.value, routine.returnCustomType);
  }

  private get tableKeys(): Statement['tables'] {
    return tableKeysOf(this.config.getDriver() as never, this.lease?.access.adoptedFirst);
  }

  private async destinationOf(ctx: unknown): Promise<Destination> {
    return this.destinationFor(await transactionOf(ctx));
  }

  /**
   * Tries a read as a prepared statement first, and again with its values inlined if that fails.
   * Inside a transaction it always inlines, because the first failure would abort the transaction.
   */
  private async send(
    query: SqlWithParams,
    destination: Destination,
    options: QueryOptions | undefined,
  ): Promise<Result> {
    const prepared = !destination.within && preparedRead(this.platform, query.sql, query.params);
    if (!prepared) return this.query(asScript(this.inlined(query)), destination, options);
    try {
      return await this.query({ ...prepared, tables: this.tableKeys }, destination, options);
    } catch (error) {
      if (!MAY_NEED_INLINING.test(sqlStateOf(error) ?? '')) throw error;
      const result = await this.query(this.inlined(query), destination, options);
      neverPrepare(prepared);
      return result;
    }
  }

  /** Rejects as soon as the signal aborts. The strategy says whether the statement goes on. */
  private query(
    given: Statement,
    { within, variables }: Destination,
    { signal, inflightQueryAbortStrategy: strategy = 'ignore query' }: QueryOptions = {},
  ): Promise<Result> {
    const { session, access } = this.activeLease;
    const statement = variables || signal ? { ...given, variables, signal } : given;
    if (!signal) return session.query(statement, access, within);
    signal.throwIfAborted();
    if (!ABORT_STRATEGIES.includes(strategy))
      throw new Error(`Unexpected \`inflightQueryAbortStrategy\`: "${strategy}"`);
    return untilAborted(signal, session.query(statement, access, within)).finally(() => {
      if (signal.aborted && strategy !== 'ignore query') session.cancel(statement);
    });
  }

  private resolveQuery(query: Query, givenParams: Params): SqlWithParams {
    let given = query instanceof NativeQueryBuilder ? query.toRaw() : query;
    if (typeof given === 'string' && !Array.isArray(givenParams)) given = raw(given, givenParams);
    const { sql, params } = (
      isRaw(given) ? given : { sql: given, params: givenParams }
    ) as SqlWithParams;
    refuseAmbiguousSubquery(sql, this.lease?.access.adoptedFirst);
    return { sql: this.config.get('onQuery')(sql, params), params };
  }

  private inlined({ sql, params }: SqlWithParams): Statement {
    return { text: this.platform.formatQuery(sql, params), label: sql };
  }

  private logEntry(
    { sql: query, params }: SqlWithParams,
    options: QueryOptions | undefined,
  ): { text: string; context: LogContext } {
    const formatted = this.platform.formatQuery(query, params);
    const context = { query, params, formatted, ...options };
    delete context.signal;
    delete context.inflightQueryAbortStrategy;
    return { text: this.getSql(query, formatted, options), context };
  }
}

function answerFor(method: Method, result: Result): Row[] | Row | QueryResult | undefined {
  const { rows } = result;
  if (method === 'all') return rows;
  if (method === 'get') return rows[0];
  const affectedRows = affectedRowsOf(result) ?? rows.length;
  return { affectedRows, insertId: undefined, row: rows[0], rows };
}
