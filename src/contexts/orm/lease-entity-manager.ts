import {
  TransactionManager,
  TransactionPropagation,
  TransactionStateError,
  type EntityName,
  type ForkOptions,
  type TransactionOptions,
} from '@mikro-orm/core';
import { EntityManager, MikroKyselyPlugin } from '@mikro-orm/postgresql';
import { readOnly } from '../../postgres/database-errors.ts';
import type { Link } from './lease-connection.ts';
import type { LeaseDriver } from './lease-driver.ts';
import { checkpoint, flushTogether } from './siblings.ts';

const { MANDATORY, NESTED, NEVER, NOT_SUPPORTED, SUPPORTS } = TransactionPropagation;

type Base = EntityManager;

/**
 * The class of pooled EntityManagers and of their forks. Its driver belongs to one lease, and
 * nearly every method of the ORM starts with `getContext`, so all of them fail once that has ended.
 */
export class LeaseEntityManager extends EntityManager {
  declare driver: LeaseDriver;
  declare name: string;
  /** What a lease's code sees in place of a pooled EntityManager. Forks have none. */
  handle: this | undefined;

  constructor(...args: ConstructorParameters<typeof EntityManager>) {
    super(...args);
    this.name = this.driver.connection.link?.name ?? this.name;
  }

  /** The lease that this is on. Throws once it has ended. */
  get link(): Link {
    return this.driver.connection.live;
  }

  override getContext(validate?: boolean): this {
    this.driver.connection.link?.session.assertLive();
    return super.getContext(validate);
  }

  /** Another context of the lease may have opened the transaction. */
  override isInTransaction(): boolean {
    return super.isInTransaction() || this.link.session.inTransaction;
  }

  override async transactional<T>(
    work: (em: this) => T | Promise<T>,
    options: TransactionOptions = {},
  ): Promise<T> {
    const self = this.handle ?? this;
    if (this.isTransactionDisabled()) return work(self.getContext(false));
    const { session, access, siblings } = this.link;
    let { propagation } = options;
    // The ORM knows only of the transactions that this context opened.
    if (session.inTransaction && !this.getTransactionContext()) {
      if (propagation === NEVER) throw TransactionStateError.transactionNotAllowed(propagation);
      if (propagation === MANDATORY || propagation === SUPPORTS) propagation = NESTED;
    }
    const run = (callback = work): Promise<T> =>
      new TransactionManager(self).handle(callback as never, { ...options, propagation });
    if (propagation === NOT_SUPPORTED) return session.within(undefined, run);
    const commitsAll =
      !!this.handle && !access.readOnly && !options.readOnly && !session.inTransaction;
    const forgetQueued = checkpoint(siblings);
    try {
      return await run(async (em) => {
        const result = await work(em);
        if (commitsAll) await flushTogether(em, siblings());
        return result;
      });
    } catch (error) {
      forgetQueued();
      throw error;
    }
  }

  /** A fork's transaction is its own: its rollback must not undo what others did meanwhile. */
  override async begin(options: Parameters<Base['begin']>[0] = {}): Promise<void> {
    const leaseWide = !!this.getContext(false).handle;
    return super.begin({ ...options, leaseWide } as typeof options);
  }

  override async commit(): Promise<void> {
    const { access, siblings } = this.link;
    if (this.handle && !access.readOnly && this.getTransactionContext()) {
      await flushTogether(this, siblings());
    }
    return super.commit();
  }

  /** A fork that shared the event manager could leave subscribers on the pooled one. */
  override fork(options?: ForkOptions): this {
    return super.fork({ ...options, cloneEventManager: true });
  }

  override getRepository<T extends object>(entity: EntityName<T>): never {
    if (!this.handle) return super.getRepository(entity) as never;
    const Repository = this.config.getRepositoryClass(this.metadata.get(entity).repository);
    return new (Repository as new (em: unknown, entity: unknown) => never)(this.handle, entity);
  }

  override getKysely(options: Parameters<Base['getKysely']>[0] = {}): never {
    const kysely = this.driver.connection.getClient(this.getTransactionContext());
    const maps = Object.keys(options).some((option) => option !== 'type');
    const plugin = maps && new MikroKyselyPlugin(this.handle ?? this, options);
    return (plugin ? kysely.withPlugin(plugin) : kysely) as never;
  }

  override async find(entity: never, where: never, options?: object): Promise<never> {
    return super.find(entity, where, this.untracked(options)) as never;
  }

  override async findOne(entity: never, where: never, options?: object): Promise<never> {
    return super.findOne(entity, where, this.untracked(options)) as never;
  }

  override persist(entity: never): this {
    if (this.link.access.readOnly) throw readOnly();
    return super.persist(entity);
  }

  override remove(entity: never): this {
    if (this.link.access.readOnly) throw readOnly();
    return super.remove(entity);
  }

  /** Untracked changes would be dropped in silence. A commit flushes too, and may go ahead. */
  override async flush(): Promise<void> {
    if (this.handle && this.link.access.readOnly && !super.isInTransaction()) throw readOnly();
    return super.flush();
  }

  private untracked(options: object | undefined): object | undefined {
    if (!this.handle || !this.link.access.readOnly) return options;
    return { disableIdentityMap: true, ...options };
  }
}
