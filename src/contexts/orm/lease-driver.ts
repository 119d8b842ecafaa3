import {
  QueryFlag,
  type Configuration,
  type DriverException,
  type EntityMetadata,
  type EntityName,
  type FindOptions,
  type QueryResult,
} from '@mikro-orm/core';
import {
  PostgreSqlDriver,
  type AnyQueryBuilder,
  type SqlEntityManager,
} from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../errors.ts';
import type { Session } from '../../postgres/session.ts';
import type { Row } from '../../postgres/statement.ts';
import { copyNotes } from '../unawaited-failures.ts';
import { FindCache } from './finds/find-cache.ts';
import { shapeOfFind, type Find } from './finds/find-shape.ts';
import type { BuildFind } from './finds/plan-find.ts';
import { LeaseConnection } from './lease-connection.ts';
import { LeaseQueryBuilder, type BuilderRules } from './lease-query-builder.ts';

/** The private method by which MikroORM's `find` gets its builder. */
interface DriverInternals {
  createQueryBuilderFromOptions(
    meta: EntityMetadata,
    where: unknown,
    options: object,
  ): ReturnType<BuildFind>;
}

/**
 * MikroORM's driver, with a connection that goes through a lease. One is constructed per model.
 * Contexts and leases use cheap objects that inherit from it and differ only in their connection.
 */
export class LeaseDriver extends PostgreSqlDriver implements BuilderRules {
  override connection: LeaseConnection;
  /** The classes of the entities that this model may not change. */
  readOnlyClasses: ReadonlySet<unknown> = new Set();
  /** The names of the model's tables that have the tenant column in a managed placement. */
  tenantTables: ReadonlySet<string> = new Set();
  /** The classes of the entities that map adopted tables. */
  adoptedClasses: ReadonlySet<unknown> = new Set();
  namesakes: ReadonlyMap<unknown, boolean> = new Map();
  readonly finds = new FindCache();

  constructor(config: Configuration) {
    super(config);
    this.connection = new LeaseConnection(config);
  }

  withConnection(connection: LeaseConnection): LeaseDriver {
    const driver = Object.create(this) as LeaseDriver;
    driver.connection = connection;
    return driver;
  }

  get session(): Session | undefined {
    return this.connection.lease?.session;
  }

  get tenantKey(): string | undefined {
    return this.session?.tenantInfo.key;
  }

  /**
   * The driver for statements about an entity. An adopted and a managed table may have one name, so
   * each statement is sent with its entity's schema first, which its triggers rely on too.
   */
  forEntity(entity: EntityName | undefined): LeaseDriver {
    const { adoptedClasses, session } = this;
    const meta = adoptedClasses.size > 0 && entity && this.metadata.find(entity);
    if (!meta || !session) return this;
    const adopted = adoptedClasses.has(meta.class);
    if (adopted && !session.tenantInfo.adoptedKey) {
      const message = `${meta.className} maps an adopted table, and tenant ${session.tenant} has no key there.`;
      throw new LeaseholdError('FORBIDDEN', message);
    }
    const connection = this.connection.searching(adopted);
    return connection === this.connection ? this : this.withConnection(connection);
  }

  /** An adopted or unmanaged table is none, though it may have the name of one. */
  isTenantTable(meta: EntityMetadata): boolean {
    if (!this.tenantTables.has(meta.tableName) || this.adoptedClasses.has(meta.class)) return false;
    const { lease } = this.connection;
    return !lease || lease.session.tenantInfo.placementAccess(lease.access.store).managed;
  }

  assertWritable(meta: Pick<EntityMetadata, 'className'> & { class: unknown }): void {
    if (!this.readOnlyClasses.has(meta.class)) return;
    throw new LeaseholdError('READ_ONLY', `${meta.className} is read-only in this model.`);
  }

  /** Leasehold's errors keep their class and code. MikroORM would wrap them in its own. */
  override convertException(error: Error): DriverException {
    if (error instanceof LeaseholdError) return error;
    const converted = super.convertException(error);
    copyNotes(error, converted);
    return converted;
  }

  override createQueryBuilder<T extends object>(
    entity: EntityName<T>,
    ctx?: never,
    _connectionType?: unknown,
    convertCustomTypes?: boolean,
    loggerContext?: never,
    alias?: string,
    em?: SqlEntityManager,
  ): AnyQueryBuilder<T> {
    const builder = new LeaseQueryBuilder(
      entity,
      this.metadata,
      this.forEntity(entity),
      ctx,
      alias,
      'write',
      em,
      loggerContext,
    );
    builder.tenantFilter = this.tenantKey;
    if (!convertCustomTypes) builder.unsetFlag(QueryFlag.CONVERT_CUSTOM_TYPES);
    return builder as unknown as AnyQueryBuilder<T>;
  }

  /** Reuses the SQL of an earlier find of the same shape. The rest is as in MikroORM. */
  override async find(entity: never, where: never, given: object = {}): Promise<never> {
    const options = given as FindOptions<object> & Find['options'];
    const { em, ctx } = options as { em?: SqlEntityManager; ctx?: unknown };
    const { lease } = this.connection;
    const find = { where, options };
    // With a session context, MikroORM puts the statement into a transaction.
    const isOrdinary = em && lease && !em.schema && (ctx || !em.getSessionContext());
    const shape = isOrdinary ? shapeOfFind(find) : undefined;
    if (!shape || !em || !lease) return super.find(entity, where, given) as never;

    const meta = this.metadata.get(entity);
    const { tenantInfo } = lease.session;
    const { managed } = tenantInfo.placementAccess(lease.access.store);
    const tenant = { key: tenantInfo.key, managed };
    let plan = this.finds.planFor(meta, find, shape, tenant, this.builderOfFinds(meta, managed));
    if (plan instanceof Promise) plan = await plan;
    if (!plan) return super.find(entity, where, given) as never;

    const { signal, inflightQueryAbortStrategy } = options;
    const context = { id: em.id, ...options.logging, signal, inflightQueryAbortStrategy };
    const params = plan.paramsFor(shape.values, tenant.key);
    const rows = await this.forEntity(entity).execute<Row[]>(plan.sql, params, 'all', ctx, context);
    return plan.builder.mapRows(rows, tenant.key) as never;
  }

  /** Its builders have a driver that is attached to no lease, so they can be kept. */
  private builderOfFinds(meta: EntityMetadata, managed: boolean): BuildFind {
    return ({ where, options }, tenantKey) => {
      const modelDriver = this.config.getDriver() as LeaseDriver;
      const driver = modelDriver.withConnection(modelDriver.connection);
      Object.defineProperty(driver, 'tenantKey', { value: tenantKey });
      if (!managed) driver.tenantTables = new Set();
      // As MikroORM's `find` calls it.
      const all = { populate: [], orderBy: [], ...options };
      return (driver as unknown as DriverInternals).createQueryBuilderFromOptions(meta, where, all);
    };
  }

  // `LeaseQueryBuilder` checks all other writes. These two methods build their SQL without it.
  override async nativeInsertMany<T extends object>(
    entity: EntityName<T>,
    ...rest: never[]
  ): Promise<QueryResult<T>> {
    this.assertWritable(this.metadata.get(entity));
    return super.nativeInsertMany.call(
      this.forEntity(entity),
      entity as never,
      ...(rest as unknown as [never]),
    ) as never;
  }

  override async nativeUpdateMany<T extends object>(
    entity: EntityName<T>,
    ...rest: never[]
  ): Promise<QueryResult<T>> {
    this.assertWritable(this.metadata.get(entity));
    return super.nativeUpdateMany.call(
      this.forEntity(entity),
      entity as never,
      ...(rest as unknown as [never, never]),
    ) as never;
  }
}
