import {
  ControlledTransaction,
  DefaultConnectionProvider,
  DefaultQueryExecutor,
  Kysely,
  PostgresAdapter,
  PostgresDriver,
  PostgresIntrospector,
  PostgresQueryCompiler,
  type AbortableOperationOptions,
  type CompiledQuery,
  type DatabaseConnection,
  type Dialect,
  type Driver,
  type QueryResult,
} from 'kysely';
import { LeaseholdError } from '../../errors.ts';
import { asScript } from '../../postgres/split-statements.ts';
import type { Result, Statement, Variables } from '../../postgres/statement.ts';
import type { Transaction } from '../../postgres/transaction.ts';
import type { AttachedLease } from './attached-connection.ts';

/** The transaction that a statement runs in, if any, and the variables that it runs with. */
export interface Destination {
  within: Transaction | null;
  variables: Variables | undefined;
}

/** MikroORM's connection, which Kysely sends its statements for. */
export interface KyselyHost {
  readonly activeLease: AttachedLease;
  destinationFor(named: Transaction | undefined): Destination;
}

const WRITE_COMMANDS = new Set(['INSERT', 'UPDATE', 'DELETE', 'MERGE']);

/** Kysely's savepoint methods can be reused: they only send SQL on the connection given to them. */
const kyselyDriver = PostgresDriver.prototype;
const adapter = new PostgresAdapter();

/** The rows that a statement wrote, or undefined if it is no write. */
export const affectedRowsOf = ({ command, rowCount }: Result): number | undefined =>
  WRITE_COMMANDS.has(command) ? rowCount : undefined;

/** What Kysely takes for a connection. It holds none: each statement goes through the session. */
class SessionConnection implements DatabaseConnection {
  readonly #host: KyselyHost;
  #lastStatement: Statement | undefined;
  transaction: Transaction | undefined;

  constructor(host: KyselyHost, transaction: Transaction | undefined) {
    this.#host = host;
    this.transaction = transaction;
  }

  async executeQuery<R>(
    { sql: text, parameters: values }: CompiledQuery,
    options?: AbortableOperationOptions,
  ): Promise<QueryResult<R>> {
    const { session, access } = this.#host.activeLease;
    let result: Result;
    try {
      const { within, variables } = this.#host.destinationFor(this.transaction);
      this.#lastStatement = asScript({ text, values, variables, signal: options?.signal });
      result = await session.query(this.#lastStatement, access, within);
    } catch (error) {
      throw session.noteFailure(error);
    }
    const affected = affectedRowsOf(result);
    const numAffectedRows = affected === undefined ? undefined : BigInt(affected);
    return { rows: result.rows as R[], numAffectedRows };
  }

  async *streamQuery<R>(query: CompiledQuery, size = 100): AsyncIterableIterator<QueryResult<R>> {
    const { session, access } = this.#host.activeLease;
    const { within, variables } = this.#host.destinationFor(this.transaction);
    const statement = { text: query.sql, values: query.parameters, variables };
    for await (const rows of session.stream(statement, access, within, size))
      yield { rows: rows as R[] };
  }

  async cancelQuery(): Promise<void> {
    if (this.#lastStatement) this.#host.activeLease.session.cancel(this.#lastStatement);
  }

  /** A connection whose statement was cancelled is closed as soon as its transaction ends. */
  killSession(): Promise<void> {
    return this.cancelQuery();
  }
}

function createDialect(host: KyselyHost, named: Transaction | undefined): Dialect {
  const finish = (verb: 'commit' | 'dismiss') => async (connection: SessionConnection) => {
    if (connection.transaction) await host.activeLease.session[verb](connection.transaction);
    connection.transaction = named;
  };
  const driver: Driver = {
    init: async () => {},
    acquireConnection: async () => new SessionConnection(host, named),
    async beginTransaction(connection: SessionConnection, { isolationLevel, accessMode }) {
      const { session, access } = host.activeLease;
      const options = { isolationLevel, readOnly: accessMode === 'read only' };
      connection.transaction = session.begin(access, { ...options, ...host.destinationFor(named) });
    },
    commitTransaction: finish('commit'),
    rollbackTransaction: finish('dismiss'),
    savepoint: (...args) => kyselyDriver.savepoint(...args),
    rollbackToSavepoint: (...args) => kyselyDriver.rollbackToSavepoint(...args),
    releaseSavepoint: (...args) => kyselyDriver.releaseSavepoint(...args),
    releaseConnection: async () => {},
    destroy: async () => {},
  };
  return {
    createDriver: () => driver,
    createAdapter: () => adapter,
    createQueryCompiler: () => new PostgresQueryCompiler(),
    createIntrospector: (db) => new PostgresIntrospector(db),
  };
}

/** A Kysely that runs its statements and transactions on the lease, inside `named` if given. */
export function createKysely(host: KyselyHost, named?: Transaction): Kysely<unknown> {
  const kysely = new Kysely({ dialect: createDialect(host, named) });
  return named ? Object.defineProperty(kysely, 'isTransaction', { value: true }) : kysely;
}

/** A session's transaction as MikroORM's transaction context, on which Kysely's methods work. */
export class KyselyTransaction extends ControlledTransaction<unknown> {
  readonly inner: Transaction;

  constructor(host: KyselyHost, transaction: Transaction) {
    const dialect = createDialect(host, transaction);
    const driver = dialect.createDriver();
    // Every flush has a context, and few build a query on it. A compiler is slow to construct.
    const compiler: Pick<PostgresQueryCompiler, 'compileQuery'> = {
      compileQuery: (...args) => dialect.createQueryCompiler().compileQuery(...args),
    };
    super({
      config: { dialect },
      dialect,
      driver,
      executor: new DefaultQueryExecutor(compiler, adapter, new DefaultConnectionProvider(driver)),
      connection: { connection: new SessionConnection(host, transaction), release: () => {} },
    });
    this.inner = transaction;
  }

  override get isCommitted(): boolean {
    return this.#outermost.state === 'committed';
  }

  override get isRolledBack(): boolean {
    return this.#outermost.state === 'rolled back';
  }

  get #outermost(): Transaction {
    let transaction = this.inner;
    while (transaction.parent) transaction = transaction.parent;
    return transaction;
  }
}

/** The session's transaction behind a `ctx`, which may also be one that Kysely itself has begun. */
export function transactionOf(
  ctx: unknown,
): Transaction | undefined | Promise<Transaction | undefined> {
  if (!ctx || ctx instanceof KyselyTransaction) return (ctx as KyselyTransaction | null)?.inner;
  const foreign = (): Error =>
    new LeaseholdError('TRANSACTION_INVALID', 'That `ctx` is not a transaction of this lease.');
  if (!(ctx instanceof Kysely)) throw foreign();
  return ctx.getExecutor().provideConnection(async (connection) => {
    if (connection instanceof SessionConnection) return connection.transaction;
    throw foreign();
  });
}
