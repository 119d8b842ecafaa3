import {
  EventType,
  TransactionPropagation,
  type LogContext,
  type SessionContext,
  type TransactionEventBroadcaster,
  type TransactionOptions,
} from '@mikro-orm/core';
import type { Kysely } from 'kysely';
import { LeaseholdError } from '../../errors.ts';
import type { BeginOptions } from '../../postgres/session.ts';
import type { Transaction } from '../../postgres/transaction.ts';
import { AttachedConnection } from './attached-connection.ts';
import {
  createKysely,
  KyselyTransaction,
  transactionOf,
  type Destination,
  type KyselyHost,
} from './create-kysely.ts';
import { variablesOf } from './session-variables.ts';

type Events = TransactionEventBroadcaster | undefined;

export interface OrmTransactionOptions extends Pick<
  TransactionOptions,
  'isolationLevel' | 'readOnly' | 'propagation'
> {
  ctx?: unknown;
  eventBroadcaster?: Events;
  loggerContext?: LogContext;
  sessionContext?: SessionContext;
  /** Whether the transaction is the lease's, which all of its EntityManagers join. */
  leaseWide?: boolean;
  /** For one that is not the lease's: the connection of the fork that asked for it. */
  openedBy?: AttachedConnection;
}

/**
 * The transactions of a lease's connection, with MikroORM's events and log lines. As in MikroORM, a
 * transaction context (`ctx`) is a Kysely transaction.
 */
export class TransactionalConnection extends AttachedConnection implements KyselyHost {
  /**
   * The open transaction that a statement joins if it names none. MikroORM's forks do not join each
   * other's transactions, so one that a fork has opened is passed over by its relatives.
   */
  joinedTransaction(): Transaction | undefined {
    const { session } = this.activeLease;
    const transaction = session.current(({ openedBy }) => {
      const fork = openedBy as AttachedConnection | undefined;
      return !fork || fork === this || fork.lease !== this.lease;
    });
    return transaction && !this.findUser?.().standsApart ? transaction : undefined;
  }

  /** This connection, with the adopted tables first on its search path or with the managed ones. */
  searching(adoptedFirst: boolean): this {
    const { lease } = this;
    if (!lease || !!lease.access.adoptedFirst === adoptedFirst) return this;
    const connection = Object.create(this) as this;
    connection.lease = { ...lease, access: { ...lease.access, adoptedFirst } };
    connection.joinedTransaction = () => this.joinedTransaction();
    return connection;
  }

  destinationFor(named: Transaction | undefined): Destination {
    if (named) return { within: named, variables: named.variables };
    const within = this.joinedTransaction() ?? null;
    return { within, variables: variablesOf(this.findUser?.().getSessionContext()) };
  }

  override getClient<T>(ctx?: unknown): Kysely<T> {
    this.activeLease.session.assertLive();
    if (ctx && !(ctx instanceof KyselyTransaction)) return ctx as Kysely<T>;
    return createKysely(this, (ctx as KyselyTransaction | undefined)?.inner) as Kysely<T>;
  }

  override async transactional<T>(
    work: (ctx: never) => Promise<T>,
    options: OrmTransactionOptions = {},
  ): Promise<T> {
    const { session, access } = this.activeLease;
    const { eventBroadcaster: events, loggerContext } = options;
    const beginOptions = await this.beginOptions(options);
    await events?.dispatchEvent(EventType.beforeTransactionStart, options.ctx);
    let ctx: KyselyTransaction | undefined;
    let lastEvent: 'afterTransactionCommit' | 'afterTransactionRollback' | undefined;
    const run = async (transaction: Transaction): Promise<T> => {
      try {
        await this.announceStart(ctx as KyselyTransaction, options);
        const result = await work(ctx as never);
        if (await this.tryCommit(ctx, transaction, events, loggerContext))
          lastEvent = 'afterTransactionCommit';
        return result;
      } catch (error) {
        if (!session.active) throw error;
        await this.despiteFailure(async () => {
          await events?.dispatchEvent(EventType.beforeTransactionRollback, ctx);
          assertCanRollBack(transaction);
          this.logEnd('rollback', transaction, loggerContext);
          lastEvent = 'afterTransactionRollback';
        });
        throw error;
      }
    };
    // Savepoints on one transaction run one at a time. The after-commit and after-rollback events
    // fire outside `transact`, or a hook that opened another savepoint would wait for ever.
    const announceEnd = async (): Promise<void> =>
      lastEvent && events?.dispatchEvent(EventType[lastEvent], ctx);
    let result: T;
    try {
      result = await session.transact(access, beginOptions, (transaction) => {
        ctx = new KyselyTransaction(this, transaction);
        return session.within(transaction, () => run(transaction));
      });
    } catch (error) {
      if (session.active) await this.despiteFailure(announceEnd);
      throw session.noteOrigin(error);
    }
    await announceEnd();
    return result;
  }

  override async begin(options: OrmTransactionOptions = {}): Promise<never> {
    const { session, access } = this.activeLease;
    const beginOptions = await this.beginOptions(options);
    await options.eventBroadcaster?.dispatchEvent(EventType.beforeTransactionStart, options.ctx);
    const transaction = session.begin(access, { ...beginOptions, leaseWide: options.leaseWide });
    const ctx = new KyselyTransaction(this, transaction);
    await this.announceStart(ctx, options);
    return ctx as never;
  }

  override async commit(ctx: unknown, events?: Events, loggerContext?: LogContext): Promise<void> {
    if (await this.tryCommit(ctx, await requireTransaction(ctx), events, loggerContext))
      await events?.dispatchEvent(EventType.afterTransactionCommit, ctx);
  }

  override async rollback(
    ctx: unknown,
    events?: Events,
    loggerContext?: LogContext,
  ): Promise<void> {
    const transaction = await requireTransaction(ctx);
    await events?.dispatchEvent(EventType.beforeTransactionRollback, ctx);
    const { session } = this.activeLease;
    assertCanRollBack(transaction);
    await session.dismiss(transaction);
    this.logEnd('rollback', transaction, loggerContext);
    await events?.dispatchEvent(EventType.afterTransactionRollback, ctx);
  }

  private async beginOptions(options: OrmTransactionOptions): Promise<BeginOptions> {
    const { isolationLevel, readOnly, propagation, ctx, sessionContext } = options;
    const separate = propagation === TransactionPropagation.REQUIRES_NEW;
    const named = separate ? undefined : await transactionOf(ctx);
    const { within, variables } = this.destinationFor(named);
    const leaseWide = options.leaseWide ?? !!this.findUser?.().proxy;
    return {
      isolationLevel,
      readOnly,
      within: separate ? null : within,
      variables: sessionContext && !named ? variablesOf(sessionContext) : variables,
      openedBy: leaseWide ? undefined : (options.openedBy ?? this),
    };
  }

  /**
   * Commits, and returns true. A transaction that was rolled back on purpose has nothing to commit.
   * If it is a savepoint, MikroORM still releases it.
   */
  private async tryCommit(
    ctx: unknown,
    transaction: Transaction,
    events: Events,
    loggerContext: LogContext | undefined,
  ): Promise<boolean> {
    const { session } = this.activeLease;
    if (transaction.dismissed && !transaction.parent) return false;
    await events?.dispatchEvent(EventType.beforeTransactionCommit, ctx);
    if (!transaction.dismissed) await session.commit(transaction);
    this.logEnd('commit', transaction, loggerContext);
    return true;
  }

  /** The failure of a rollback's hook must not hide why the transaction failed. */
  private async despiteFailure(step: () => Promise<void>): Promise<void> {
    await step().catch((error: Error) => {
      this.logger.warn('query', `Failed to roll back transaction: ${error.message}`);
    });
  }

  /** Logs what MikroORM would have sent. The session sends its own with the first statement. */
  private async announceStart(
    ctx: KyselyTransaction,
    options: OrmTransactionOptions,
  ): Promise<void> {
    const { loggerContext, eventBroadcaster, sessionContext } = options;
    const { parent, variables = {} } = ctx.inner;
    if (this.mayLog(loggerContext)) {
      const lines = parent
        ? [this.platform.getSavepointSQL(savepointName(ctx.inner))]
        : this.platform.getBeginTransactionSQL(options as never);
      for (const line of lines) this.logQuery(line, loggerContext);
      const params = Object.entries(variables);
      if (sessionContext && !parent && params.length > 0) {
        const query = `select ${params.map(() => 'set_config(?, ?, true)').join(', ')}`;
        const formatted = this.platform.formatQuery(query, params.flat());
        const entry = { params: params.flat(), ...loggerContext, took: 0, affected: 1 };
        this.logQuery(this.getSql(query, formatted, loggerContext), entry);
      }
    }
    await eventBroadcaster?.dispatchEvent(EventType.afterTransactionStart, ctx);
  }

  private logEnd(end: 'commit' | 'rollback', transaction: Transaction, context?: LogContext): void {
    if (!transaction.parent) return this.logQuery(end, context);
    const { platform } = this;
    const name = savepointName(transaction);
    const line =
      end === 'commit'
        ? platform.getReleaseSavepointSQL(name)
        : platform.getRollbackToSavepointSQL(name);
    this.logQuery(line, context);
  }
}

/** MikroORM names a savepoint after its depth. */
function savepointName(savepoint: Transaction): string {
  let depth = 0;
  for (let { parent } = savepoint; parent; parent = parent.parent) depth++;
  return `trx${depth}`;
}

async function requireTransaction(ctx: unknown): Promise<Transaction> {
  const transaction = await transactionOf(ctx);
  if (transaction) return transaction;
  throw new LeaseholdError('TRANSACTION_INVALID', 'That is not an open transaction.');
}

function assertCanRollBack({ state, dismissed, parent }: Transaction): void {
  if (state !== 'committed' && !(dismissed && !parent)) return;
  throw new LeaseholdError('TRANSACTION_INVALID', `Transaction is already ${state}`);
}
