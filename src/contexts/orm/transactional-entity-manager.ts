import {
  TransactionContext,
  TransactionManager,
  TransactionPropagation,
  TransactionStateError,
  type ForkOptions,
  type SessionContext,
  type TransactionOptions,
} from '@mikro-orm/core';
import { EntityManager } from '@mikro-orm/postgresql';
import type { AttachedLease, ConnectionUser } from './attached-connection.ts';
import type { LeaseDriver } from './lease-driver.ts';
import { variablesOf } from './session-variables.ts';
import { checkpointQueues, flushTogether } from './sibling-managers.ts';

const { MANDATORY, NESTED, NEVER, NOT_SUPPORTED, REQUIRES_NEW, SUPPORTS } = TransactionPropagation;

type Base = EntityManager;

/** An EntityManager whose transactions are those of its lease, shared with the lease's others. */
export class TransactionalEntityManager extends EntityManager implements ConnectionUser {
  declare driver: LeaseDriver;
  declare name: string;
  /** What the lease's code holds in place of this pooled EntityManager. Undefined in a fork. */
  proxy: this | undefined;
  standsApart = false;
  /** In the fork of a `transactional` call: drops what the lease's others have queued since. */
  private restoreQueues: (() => void) | undefined;

  /** A fork gets a connection of its own, which sends that fork's session variables. */
  constructor(...[config, given, ...rest]: ConstructorParameters<typeof EntityManager>) {
    const driver = given as LeaseDriver;
    const { lease } = driver.connection;
    const connection = lease && driver.connection.attachedTo(lease, () => this.getContext(false));
    const modelDriver = Object.getPrototypeOf(driver) as LeaseDriver;
    super(config, connection ? modelDriver.withConnection(connection) : driver, ...rest);
    this.name = lease?.name ?? this.name;
  }

  /** The lease that this EntityManager is attached to. Throws once that lease has ended. */
  get lease(): AttachedLease {
    return this.driver.connection.activeLease;
  }

  /** A fork joins the lease's open transaction, unless `keepTransactionContext` is `false`. */
  override fork(options: ForkOptions = {}): this {
    variablesOf(options.session);
    const parent = options.disableContextResolution ? this : this.getContext(false);
    const fork = super.fork(options);
    fork.standsApart = parent.standsApart || options.keepTransactionContext === false;
    return fork;
  }

  /** Refuses at once what the first statement would refuse. */
  override setSessionContext(context: SessionContext): void {
    variablesOf(context);
    super.setSessionContext(context);
  }

  /** Also true if another EntityManager of the lease opened the transaction. */
  override isInTransaction(): boolean {
    return super.isInTransaction() || this.joinsTransaction();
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
    if (this.joinsTransaction() && !this.getTransactionContext()) {
      if (propagation === NEVER) throw TransactionStateError.transactionNotAllowed(propagation);
      if (propagation === MANDATORY || propagation === SUPPORTS) propagation = NESTED;
    }
    const { connection } = this.driver;
    const joined = connection.joinedTransaction();
    const leaseWide = !!this.getContext(false).proxy || (!!joined && !joined.openedBy);
    const allOptions = { ...options, propagation, leaseWide, openedBy: connection };
    const run = (callback = work): Promise<T> =>
      new TransactionManager(self).handle(callback as never, allOptions);
    if (propagation === NOT_SUPPORTED) return session.within(undefined, run);
    const flushesSiblings =
      !!this.proxy && !access.readOnly && !options.readOnly && !this.isInTransaction();
    const restoreQueues = checkpointQueues(siblings);
    try {
      return await run(async (em) => {
        if (!em.proxy) em.restoreQueues ??= restoreQueues;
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
   * transaction to itself, so that its rollback does not undo what other forks did meanwhile. As in
   * MikroORM, an EntityManager that has a transaction begins a separate one, unless given a `ctx`.
   */
  override async begin(options: Parameters<Base['begin']>[0] = {}): Promise<void> {
    const leaseWide = !!this.getContext(false).proxy;
    const propagation = this.getTransactionContext() && !options.ctx ? REQUIRES_NEW : undefined;
    return super.begin({ ...options, leaseWide, propagation } as typeof options);
  }

  override async commit(): Promise<void> {
    const { access, siblings } = this.lease;
    if (this.proxy && !access.readOnly && this.getTransactionContext()) {
      await flushTogether(this, siblings());
    }
    await super.commit();
    this.leaveCallback();
  }

  override async rollback(): Promise<void> {
    await super.rollback();
    this.leaveCallback()?.restoreQueues?.();
  }

  private joinsTransaction(): boolean {
    return this.driver.connection.joinedTransaction()?.state === 'open';
  }

  /**
   * If this is the fork of a `transactional` call and has just ended a transaction, the rest of the
   * callback runs outside any, as in MikroORM. Returns the fork in that case.
   */
  private leaveCallback(): this | undefined {
    const em = this.getContext(false);
    if (em !== TransactionContext.getEntityManager(this.name) || em.getTransactionContext())
      return undefined;
    em.standsApart = true;
    return em;
  }
}
