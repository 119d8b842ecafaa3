import {
  TransactionManager,
  TransactionPropagation,
  TransactionStateError,
  type TransactionOptions,
} from '@mikro-orm/core';
import { EntityManager } from '@mikro-orm/postgresql';
import type { AttachedLease } from './lease-connection.ts';
import type { LeaseDriver } from './lease-driver.ts';
import { checkpointQueues, flushTogether } from './sibling-managers.ts';

const { MANDATORY, NESTED, NEVER, NOT_SUPPORTED, SUPPORTS } = TransactionPropagation;

type Base = EntityManager;

/** An EntityManager whose transactions are those of its lease, shared with the lease's others. */
export class TransactionalEntityManager extends EntityManager {
  declare driver: LeaseDriver;
  declare name: string;
  /** What the lease's code holds in place of this pooled EntityManager. Undefined in a fork. */
  proxy: this | undefined;

  constructor(...args: ConstructorParameters<typeof EntityManager>) {
    super(...args);
    this.name = this.driver.connection.lease?.name ?? this.name;
  }

  /** The lease that this EntityManager is attached to. Throws once that lease has ended. */
  get lease(): AttachedLease {
    return this.driver.connection.activeLease;
  }

  /** Also true if another EntityManager of the lease opened the transaction. */
  override isInTransaction(): boolean {
    return super.isInTransaction() || this.lease.session.inTransaction;
  }

  override async transactional<T>(
    work: (em: this) => T | Promise<T>,
    options: TransactionOptions = {},
  ): Promise<T> {
    const self = this.proxy ?? this;
    if (this.isTransactionDisabled()) return work(self.getContext(false));
    const { session, access, siblings } = this.lease;
    let { propagation } = options;
    // MikroORM knows only the transactions that this EntityManager opened. If another one of the
    // lease has opened a transaction, the propagation rules are applied here.
    if (session.inTransaction && !this.getTransactionContext()) {
      if (propagation === NEVER) throw TransactionStateError.transactionNotAllowed(propagation);
      if (propagation === MANDATORY || propagation === SUPPORTS) propagation = NESTED;
    }
    const run = (callback = work): Promise<T> =>
      new TransactionManager(self).handle(callback as never, { ...options, propagation });
    if (propagation === NOT_SUPPORTED) return session.within(undefined, run);
    const flushesSiblings =
      !!this.proxy && !access.readOnly && !options.readOnly && !session.inTransaction;
    const restoreQueues = checkpointQueues(siblings);
    try {
      return await run(async (em) => {
        const result = await work(em);
        if (flushesSiblings) await flushTogether(em, siblings());
        return result;
      });
    } catch (error) {
      restoreQueues();
      throw error;
    }
  }

  /**
   * On a pooled EntityManager, every statement of the lease joins the transaction. A fork keeps its
   * transaction to itself, so that its rollback does not undo what other forks did meanwhile.
   */
  override async begin(options: Parameters<Base['begin']>[0] = {}): Promise<void> {
    const leaseWide = !!this.getContext(false).proxy;
    return super.begin({ ...options, leaseWide } as typeof options);
  }

  override async commit(): Promise<void> {
    const { access, siblings } = this.lease;
    if (this.proxy && !access.readOnly && this.getTransactionContext()) {
      await flushTogether(this, siblings());
    }
    return super.commit();
  }
}
