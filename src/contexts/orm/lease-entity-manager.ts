import type { EntityName, ForkOptions } from '@mikro-orm/core';
import { MikroKyselyPlugin, type EntityManager } from '@mikro-orm/postgresql';
import { readOnly } from '../../postgres/database-errors.ts';
import { TransactionalEntityManager } from './transactional-entity-manager.ts';

type Base = EntityManager;

/**
 * The class of pooled EntityManagers and of their forks. Each has a driver made for one lease.
 * Nearly every MikroORM method starts by calling `getContext`, which throws here once that lease
 * has ended. That is what stops a fork, which has no proxy around it.
 */
export class LeaseEntityManager extends TransactionalEntityManager {
  override getContext(validate?: boolean): this {
    this.driver.connection.lease?.session.assertLive();
    return super.getContext(validate);
  }

  /**
   * Always copies the event manager. A shared one would keep a fork's subscribers after the lease.
   */
  override fork(options?: ForkOptions): this {
    return super.fork({ ...options, cloneEventManager: true });
  }

  /** MikroORM would cache the repository across leases, and give it the pooled EntityManager. */
  override getRepository<T extends object>(entity: EntityName<T>): never {
    if (!this.proxy) return super.getRepository(entity) as never;
    const Repository = this.config.getRepositoryClass(this.metadata.get(entity).repository);
    return new (Repository as new (em: unknown, entity: unknown) => never)(this.proxy, entity);
  }

  override getKysely(options: Parameters<Base['getKysely']>[0] = {}): never {
    const kysely = this.driver.connection.getClient(this.getTransactionContext());
    const needsPlugin = Object.keys(options).some((option) => option !== 'type');
    const plugin = needsPlugin && new MikroKyselyPlugin(this.proxy ?? this, options);
    return (plugin ? kysely.withPlugin(plugin) : kysely) as never;
  }

  override async find(entity: never, where: never, options?: object): Promise<never> {
    return super.find(entity, where, this.untracked(options)) as never;
  }

  override async findOne(entity: never, where: never, options?: object): Promise<never> {
    return super.findOne(entity, where, this.untracked(options)) as never;
  }

  override async findOneOrFail(entity: never, where: never, options?: object): Promise<never> {
    try {
      return (await super.findOneOrFail(entity, where, options)) as never;
    } catch (error) {
      throw this.withOrigin(error);
    }
  }

  override persist(entity: never): this {
    if (this.lease.access.readOnly) throw readOnly();
    return super.persist(entity);
  }

  override remove(entity: never): this {
    if (this.lease.access.readOnly) throw readOnly();
    return super.remove(entity);
  }

  /**
   * A read-only EntityManager tracks no entities, so a flush would silently write nothing. It
   * throws instead, except inside a transaction, because MikroORM flushes before every commit.
   */
  override async flush(): Promise<void> {
    if (this.proxy && this.lease.access.readOnly && !super.isInTransaction()) throw readOnly();
    try {
      await super.flush();
    } catch (error) {
      throw this.withOrigin(error);
    }
  }

  /** Notes the lease that an error came from. A fork has no proxy to do that. */
  private withOrigin(error: unknown): unknown {
    this.driver.connection.lease?.session.noteOrigin(error);
    return error;
  }

  /** The options of a find. A read-only EntityManager skips the identity map by default. */
  private untracked(options: object | undefined): object | undefined {
    if (!this.proxy || !this.lease.access.readOnly) return options;
    return { disableIdentityMap: true, ...options };
  }
}
