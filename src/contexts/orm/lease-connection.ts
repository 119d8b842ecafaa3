import {
  EventType,
  isRaw,
  raw,
  TransactionPropagation,
  type Configuration,
  type Dictionary,
  type QueryResult,
  type TransactionEventBroadcaster,
  type TransactionOptions,
} from '@mikro-orm/core';
import { NativeQueryBuilder, PostgreSqlConnection } from '@mikro-orm/postgresql';
import type { Kysely } from 'kysely';
import { LeaseholdError } from '../../errors.ts';
import { sqlStateOf } from '../../postgres/database-errors.ts';
import type { ContextAccess } from '../../postgres/context-access.ts';
import type { BeginOptions, Session } from '../../postgres/session.ts';
import type { Result, Statement } from '../../postgres/statement.ts';
import type { Transaction } from '../../postgres/transaction.ts';
import { createKysely } from './kysely-dialect.ts';
import { neverPrepare, preparedRead } from './prepared-reads.ts';

/** Errors of syntax, types and parameters. The statement changed nothing, and may be sent again. */
const MAY_NEED_INLINING = /^(?:42|22|08P01)/;
import type { Sibling } from './siblings.ts';

/** What a context is pointed at for the length of one lease. */
export interface Link {
  readonly session: Session;
  readonly access: ContextAccess;
  /** Unique in the process. The ORM finds a context's transaction forks by it. */
  readonly name: string;
  /** The lease's other writable contexts on the same database. */
  readonly siblings: () => Sibling[];
}

type Query = Parameters<PostgreSqlConnection['execute']>[0];
type Params = readonly unknown[] | Dictionary<unknown>;
type Source = { sql: string; params: unknown[] };
type Events = TransactionEventBroadcaster | undefined;
type OrmOptions = Pick<TransactionOptions, 'isolationLevel' | 'readOnly' | 'propagation'> & {
  ctx?: unknown;
  leaseWide?: boolean;
  eventBroadcaster?: Events;
};

/**
 * The ORM's connection for one lease. It opens nothing: statements go to the lease's session, and
 * so whatever keeps hold of it dies with the lease. The ORM's transaction context is the session's
 * `Transaction`, where the ORM's own types expect Kysely's; hence the `unknown` and `never` below.
 */
export class LeaseConnection extends PostgreSqlConnection {
  link: Link | undefined;

  /** The ORM makes one unlinked connection per model. */
  constructor(config: Configuration) {
    super(config, {});
  }

  /** Inheriting from this instance is far cheaper than the ORM's constructor. */
  linkedTo(link: Link): LeaseConnection {
    const connection = Object.create(this) as LeaseConnection;
    connection.link = link;
    return connection;
  }

  get live(): Link {
    if (!this.link) throw new LeaseholdError('LEASE_ENDED', 'This context is not on a lease.');
    this.link.session.assertLive();
    return this.link;
  }

  override async connect(): Promise<void> {}

  override async close(): Promise<void> {}

  override async isConnected(): Promise<boolean> {
    return this.link?.session.active ?? false;
  }

  override async getNativeClient(): Promise<never> {
    throw new Error('A lease has no client of its own. Use em.execute() or em.getKysely().');
  }

  override getClient<T>(within?: Transaction): Kysely<T> {
    const { session, access } = this.live;
    return createKysely(session, access, within) as Kysely<T>;
  }

  override async execute<T>(
    query: Query,
    params: Params = [],
    method: 'all' | 'get' | 'run' = 'all',
    ctx?: unknown,
    options?: Dictionary,
  ): Promise<T> {
    (options?.signal as AbortSignal | undefined)?.throwIfAborted();
    const { rows, rowCount } = await this.send(sourceOf(query, params), ctx as Transaction);
    if (method !== 'run') return (method === 'get' ? rows[0] : rows) as T;
    return { affectedRows: rowCount, row: rows[0], rows } as QueryResult as T;
  }

  override async *stream<T>(
    query: Query,
    params: Params = [],
    ctx?: unknown,
    _loggerContext?: unknown,
    chunkSize = 100,
  ): AsyncIterableIterator<T> {
    const { session, access } = this.live;
    const statement = this.inlined(sourceOf(query, params));
    for await (const rows of session.stream(statement, access, ctx as Transaction, chunkSize)) {
      yield* rows as T[];
    }
  }

  override async transactional<T>(
    work: (ctx: never) => Promise<T>,
    options: OrmOptions = {},
  ): Promise<T> {
    const { session, access } = this.live;
    const events = options.eventBroadcaster;
    await events?.dispatchEvent(EventType.beforeTransactionStart, options.ctx);
    let opened: Transaction | undefined;
    const run = async (): Promise<T> => {
      try {
        await events?.dispatchEvent(EventType.afterTransactionStart, opened);
        const result = await work(opened as never);
        await events?.dispatchEvent(EventType.beforeTransactionCommit, opened);
        await session.commit(opened as Transaction);
        return result;
      } catch (error) {
        if (session.active)
          await events?.dispatchEvent(EventType.beforeTransactionRollback, opened);
        throw error;
      }
    };
    // The last events come after a savepoint's turn, or a hook that opened another would wait for ever.
    let result: T;
    try {
      result = await session.transact(access, beginOptions(options), (transaction) =>
        session.within((opened = transaction), run),
      );
    } catch (error) {
      if (opened && session.active)
        await events?.dispatchEvent(EventType.afterTransactionRollback, opened);
      throw error;
    }
    await events?.dispatchEvent(EventType.afterTransactionCommit, opened);
    return result;
  }

  override async begin(options: OrmOptions = {}): Promise<never> {
    const { session, access } = this.live;
    await options.eventBroadcaster?.dispatchEvent(EventType.beforeTransactionStart, options.ctx);
    const transaction = session.begin(access, {
      ...beginOptions(options),
      leaseWide: options.leaseWide,
    });
    await options.eventBroadcaster?.dispatchEvent(EventType.afterTransactionStart, transaction);
    return transaction as never;
  }

  override async commit(ctx: unknown, events?: Events): Promise<void> {
    await events?.dispatchEvent(EventType.beforeTransactionCommit, ctx);
    await this.live.session.commit(ctx as Transaction);
    await events?.dispatchEvent(EventType.afterTransactionCommit, ctx);
  }

  override async rollback(ctx: unknown, events?: Events): Promise<void> {
    await events?.dispatchEvent(EventType.beforeTransactionRollback, ctx);
    await this.live.session.rollback(ctx as Transaction);
    await events?.dispatchEvent(EventType.afterTransactionRollback, ctx);
  }

  /** A transaction would give a read that cannot be prepared no second try, so there none is. */
  private async send(source: Source, within: Transaction | undefined): Promise<Result> {
    const { session, access } = this.live;
    const alone = !within && !session.inTransaction;
    const prepared = alone && preparedRead(this.platform, source.sql, source.params);
    if (!prepared) return session.query(this.inlined(source), access, within);
    try {
      return await session.query(prepared, access);
    } catch (error) {
      if (!MAY_NEED_INLINING.test(sqlStateOf(error) ?? '')) throw error;
      const result = await session.query(this.inlined(source), access);
      neverPrepare(prepared);
      return result;
    }
  }

  private inlined({ sql, params }: Source): Statement {
    return { text: this.platform.formatQuery(sql, params), label: sql };
  }
}

function sourceOf(query: Query, params: Params): Source {
  let source = query instanceof NativeQueryBuilder ? query.toRaw() : query;
  if (typeof source === 'string' && !Array.isArray(params)) source = raw(source, params);
  return (isRaw(source) ? source : { sql: source, params }) as Source;
}

function beginOptions({ isolationLevel, readOnly, propagation, ctx }: OrmOptions): BeginOptions {
  const separate = propagation === TransactionPropagation.REQUIRES_NEW;
  return { isolationLevel, readOnly, within: separate ? null : (ctx as Transaction | undefined) };
}
