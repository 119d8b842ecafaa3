import { raw, Utils, wrap, type EntityName, type FindOptions } from '@mikro-orm/core';
import { MikroKyselyPlugin, type EntityManager } from '@mikro-orm/postgresql';
import { readOnly } from '../../postgres/database-errors.ts';
import { TENANT_COLUMN } from '../tenant-column.ts';
import { guardFilter } from './guard-entity-callbacks.ts';
import type { LeaseQueryBuilder } from './lease-query-builder.ts';
import { SingleTenantEntityManager } from './single-tenant-entity-manager.ts';

type Base = EntityManager;
type ReadOptions = Pick<FindOptions<object>, 'disableIdentityMap' | 'refresh'>;

/**
 * The class of pooled EntityManagers and of their forks. Each has a driver made for one lease.
 * Nearly every MikroORM method starts by calling `getContext`, which throws here once that lease
 * has ended. That is what stops a fork, which has no proxy around it.
 */
export class LeaseEntityManager extends SingleTenantEntityManager {
  /** The repositories of a pooled EntityManager's current lease, by their entity's metadata. */
  repositories: Map<unknown, unknown> | undefined;
  /** How many calls of `populate` are running on entities that this EntityManager tracks. */
  #populating = 0;

  override getContext(validate?: boolean): this {
    this.driver.session?.assertLive();
    return super.getContext(validate);
  }

  /** MikroORM would cache the repository across leases, and give it the pooled EntityManager. */
  override getRepository<T extends object>(entity: EntityName<T>): never {
    if (!this.proxy) return super.getRepository(entity) as never;
    const meta = this.metadata.get(entity);
    this.repositories ??= new Map();
    if (!this.repositories.has(meta)) {
      const Repository = this.config.getRepositoryClass(meta.repository) as new (
        ...args: unknown[]
      ) => unknown;
      this.repositories.set(meta, new Repository(this.proxy, entity));
    }
    return this.repositories.get(meta) as never;
  }

  override addFilter(filter: never): void {
    super.addFilter(guardFilter({ ...(filter as object) }) as never);
  }

  /** As with MikroORM's filters, a builder gets the tenant filter only from `applyFilters()`. */
  override createQueryBuilder(...args: unknown[]): never {
    const builder = super.createQueryBuilder(...(args as [never]));
    (builder as unknown as LeaseQueryBuilder<object>).tenantFilter = undefined;
    return builder as never;
  }

  /** MikroORM runs this on a builder from `createQueryBuilder`, which has no tenant filter. */
  override async countBy(
    entity: never,
    by: never,
    options: { where?: object } = {},
  ): Promise<never> {
    const { driver, metadata } = this;
    if (!driver.isTenantTable(metadata.get(entity)))
      return super.countBy(entity, by, options) as never;
    const ownRows = { [raw((alias) => `${alias}.${TENANT_COLUMN}`)]: driver.tenantKey };
    const where = { $and: [options.where ?? {}, ownRows] };
    return super.countBy(entity, by, { ...options, where }) as never;
  }

  override getKysely(options: Parameters<Base['getKysely']>[0] = {}): never {
    const kysely = this.driver.connection.getClient(this.getTransactionContext());
    const needsPlugin = Object.keys(options).some((option) => option !== 'type');
    const plugin = needsPlugin && new MikroKyselyPlugin(this.proxy ?? this, options);
    return (plugin ? kysely.withPlugin(plugin) : kysely) as never;
  }

  override async find(entity: never, where: never, options?: object): Promise<never> {
    if (this.tracksResults(options)) return super.find(entity, where, options) as never;
    return this.readWith(this.fork(), (fork) => fork.find(entity, where, options));
  }

  override async findOne(entity: never, where: never, options?: object): Promise<never> {
    if (this.tracksResults(options)) return super.findOne(entity, where, options) as never;
    return this.readWith(this.fork(), (fork) => fork.findOne(entity, where, options));
  }

  override async findOneOrFail(entity: never, where: never, options?: object): Promise<never> {
    try {
      return (await super.findOneOrFail(entity, where, options)) as never;
    } catch (error) {
      throw this.withOrigin(error);
    }
  }

  /** A read-only EntityManager leaves each entity to the fork that loaded it, and so tracks it. */
  override async populate(given: never, hints: never, options?: object): Promise<never> {
    if (!this.isPooledReader()) return super.populate(given, hints, options) as never;
    const byOwner = Map.groupBy(Utils.asArray<object>(given), (entity) => this.forkOf(entity));
    for (const [fork, entities] of byOwner) {
      if (fork) {
        await this.readWith(fork, () => fork.populate(entities as never, hints, options));
        continue;
      }
      this.#populating++;
      await super.populate(entities, hints, options).finally(() => this.#populating--);
    }
    return given;
  }

  override async upsert(first: never, data?: never, options?: never): Promise<never> {
    return this.withoutProxyOn([first, data], () => super.upsert(first, data, options)) as never;
  }

  override async upsertMany(first: never, data?: never, options?: never): Promise<never> {
    return this.withoutProxyOn([first, data].flat(), () =>
      super.upsertMany(first, data, options),
    ) as never;
  }

  override persist(entity: never): this {
    if (!this.lease.access.readOnly) return super.persist(entity);
    // A collection that is being loaded passes its items to the EntityManager that tracks them.
    const isLoaded = (item: unknown): boolean => {
      const state = Utils.isEntity(item) && wrap(item, true);
      return state && state.__managed && state.__em === (this.proxy ?? this);
    };
    if (Array.isArray(entity) && (entity as unknown[]).every(isLoaded)) return this;
    throw readOnly();
  }

  override remove(entity: never): this {
    if (this.lease.access.readOnly) throw readOnly();
    return super.remove(entity);
  }

  override async tryFlush(entity: never, options: never): Promise<void> {
    if (!this.lease.access.readOnly) return super.tryFlush(entity, options);
  }

  /**
   * A read-only EntityManager tracks no entities, so a flush would silently write nothing. It
   * throws instead, except inside its own transaction, because MikroORM flushes before every commit.
   */
  override async flush(): Promise<void> {
    if (this.isPooledReader() && !this.getTransactionContext()) throw readOnly();
    try {
      await super.flush();
    } catch (error) {
      throw this.withOrigin(error);
    }
  }

  /** Notes the lease that an error came from. A fork has no proxy to do that. */
  private withOrigin(error: unknown): unknown {
    this.driver.session?.noteOrigin(error);
    return error;
  }

  /**
   * With `upsertManaged: false`, MikroORM skips an entity whose `__em` is this EntityManager. But
   * entities hold the proxy there. So they get this object until `call` reaches its first `await`.
   */
  private withoutProxyOn<T>(values: unknown[], call: () => T): T {
    if (!this.proxy || this.config.get('upsertManaged')) return call();
    const states = values.filter((value) => Utils.isEntity(value)).map((each) => wrap(each, true));
    const own = states.filter((state) => state.__em === this.proxy);
    for (const state of own) state.__em = this;
    try {
      return call();
    } finally {
      for (const state of own) state.__em = this.proxy;
    }
  }

  private isPooledReader(): boolean {
    return !!this.proxy && this.lease.access.readOnly;
  }

  /**
   * Whether a find puts its results into this identity map. A read-only EntityManager does that
   * only to fill in entities that it has already, such as a reference.
   */
  private tracksResults({ disableIdentityMap, refresh }: ReadOptions = {}): boolean {
    if (!this.isPooledReader() || disableIdentityMap !== undefined) return true;
    return !!refresh || this.#populating > 0;
  }

  /** The fork of this EntityManager that tracks the entity, if there is one. */
  private forkOf(entity: object): this | undefined {
    const em = Utils.isEntity(entity) ? (wrap(entity, true).__em as this | undefined) : undefined;
    return em && em !== this.proxy && em.driver.connection.lease === this.lease ? em : undefined;
  }

  /** Runs a read of the fork in the current transaction, which the fork's entities may outlive. */
  private async readWith(fork: this, read: (fork: this) => Promise<never>): Promise<never> {
    const current = this.getTransactionContext<unknown>();
    if (!current || fork.getTransactionContext()) return read(fork);
    fork.setTransactionContext(current);
    return read(fork).finally(() => fork.resetTransactionContext());
  }
}
