import type {
  CountOptions,
  CreateOptions,
  Cursor,
  DeleteOptions,
  EntityData,
  EntityName,
  EntityRepository,
  FilterQuery,
  FindAllOptions,
  FindByCursorOptions,
  FindOneOptions,
  FindOneOrFailOptions,
  FindOptions,
  GetReferenceOptions,
  GetRepository,
  IndexFilterQuery,
  InferEntity,
  IsSubset,
  Loaded,
  NativeInsertUpdateOptions,
  Primary,
  Ref,
  Reference,
  RequiredEntityData,
  StreamOptions,
  UpdateOptions,
  UpsertManyOptions,
  UpsertOptions,
  WithUsingOptions,
} from '@mikro-orm/core';
import type { EntityManager, QueryBuilder, SqlEntityRepository } from '@mikro-orm/postgresql';

/**
 * Accepts an entity only if it is one of `Definitions`. It compares the entity's name and property
 * names, which costs the compiler far less than comparing the whole types.
 */
type Among<Definitions, Entity> = EntityName<Entity> & NoInfer<Named<Definitions, keyof Entity>>;
type Named<Definition, Keys> = Definition extends { name: infer Name }
  ? [Keys] extends [keyof InferEntity<Definition>]
    ? { readonly name: Name }
    : never
  : never;

type Where<Entity, Using extends string> = [Using] extends [never]
  ? FilterQuery<NoInfer<Entity>>
  : IndexFilterQuery<NoInfer<Entity>, Using>;
type OneOrMany<T extends object> = T | Reference<T> | Iterable<T | Reference<T>>;

/**
 * The EntityManager of a narrow model. `Readable` and `Writable` are unions of entity definitions,
 * and the methods listed here accept only those entities. It exists only as a type, and can be
 * passed wherever an `EntityManager` is expected.
 *
 * ```ts
 * import type { NarrowEntityManager } from 'leasehold';
 * import { Product } from 'leasehold/commerce';
 *
 * // It can read products, and write nothing.
 * function countProducts(em: NarrowEntityManager<typeof Product, never>): Promise<number> {
 *   return em.count(Product);
 * }
 * ```
 */
export interface NarrowEntityManager<Readable, Writable> extends EntityManager {
  // Do not call the overloads without parameters. They let the compiler see at once that this type
  // extends EntityManager. Comparing the generic signatures instead would take it many seconds.
  find(): never;
  find<
    Entity extends object,
    Hint extends string = never,
    Fields extends string = never,
    Excludes extends string = never,
    Using extends string = never,
  >(
    entity: Among<Readable, Entity>,
    where: Where<Entity, Using>,
    options?: FindOptions<Entity, Hint, Fields, Excludes> & { using?: Using | Using[] },
  ): Promise<Loaded<Entity, Hint, Fields, Excludes>[]>;
  findAll(): never;
  findAll<
    Entity extends object,
    Hint extends string = never,
    Fields extends string = never,
    Excludes extends string = never,
    Using extends string = never,
  >(
    entity: Among<Readable, Entity>,
    options?: WithUsingOptions<
      FindAllOptions<NoInfer<Entity>, Hint, Fields, Excludes>,
      NoInfer<Entity>,
      Using
    >,
  ): Promise<Loaded<Entity, Hint, Fields, Excludes>[]>;
  findAndCount(): never;
  findAndCount<
    Entity extends object,
    Hint extends string = never,
    Fields extends string = never,
    Excludes extends string = never,
    Using extends string = never,
  >(
    entity: Among<Readable, Entity>,
    where: Where<Entity, Using>,
    options?: FindOptions<Entity, Hint, Fields, Excludes> & { using?: Using | Using[] },
  ): Promise<[Loaded<Entity, Hint, Fields, Excludes>[], number]>;
  findByCursor(): never;
  findByCursor<
    Entity extends object,
    Hint extends string = never,
    Fields extends string = never,
    Excludes extends string = never,
    IncludeCount extends boolean = true,
    Using extends string = never,
  >(
    entity: Among<Readable, Entity>,
    options: WithUsingOptions<
      FindByCursorOptions<NoInfer<Entity>, Hint, Fields, Excludes, IncludeCount>,
      NoInfer<Entity>,
      Using
    >,
  ): Promise<Cursor<Entity, Hint, Fields, Excludes, IncludeCount>>;
  findOne(): never;
  findOne<
    Entity extends object,
    Hint extends string = never,
    Fields extends string = never,
    Excludes extends string = never,
    Using extends string = never,
  >(
    entity: Among<Readable, Entity>,
    where: Where<Entity, Using>,
    options?: FindOneOptions<Entity, Hint, Fields, Excludes> & { using?: Using | Using[] },
  ): Promise<Loaded<Entity, Hint, Fields, Excludes> | null>;
  findOneOrFail(): never;
  findOneOrFail<
    Entity extends object,
    Hint extends string = never,
    Fields extends string = never,
    Excludes extends string = never,
    Using extends string = never,
  >(
    entity: Among<Readable, Entity>,
    where: Where<Entity, Using>,
    options?: FindOneOrFailOptions<Entity, Hint, Fields, Excludes> & { using?: Using | Using[] },
  ): Promise<Loaded<Entity, Hint, Fields, Excludes>>;
  stream(): never;
  stream<
    Entity extends object,
    Hint extends string = never,
    Fields extends string = never,
    Excludes extends string = never,
    Using extends string = never,
  >(
    entity: Among<Readable, Entity>,
    options?: WithUsingOptions<
      StreamOptions<NoInfer<Entity>, Hint, Fields, Excludes>,
      NoInfer<Entity>,
      Using
    >,
  ): AsyncIterableIterator<Loaded<Entity, Hint, Fields, Excludes>>;
  count(): never;
  count<Entity extends object, Hint extends string = never>(
    entity: Among<Readable, Entity>,
    where?: FilterQuery<NoInfer<Entity>>,
    options?: CountOptions<Entity, Hint>,
  ): Promise<number>;
  createQueryBuilder(): never;
  createQueryBuilder<Entity extends object, Alias extends string = never>(
    entity: Among<Readable, Entity> | QueryBuilder<Entity>,
    alias?: Alias,
  ): QueryBuilder<Entity, Alias>;
  qb(): never;
  qb<Entity extends object, Alias extends string = never>(
    entity: Among<Readable, Entity>,
    alias?: Alias,
  ): QueryBuilder<Entity, Alias>;
  getReference(): never;
  getReference<Entity extends object>(
    entity: Among<Readable, Entity>,
    id: Primary<Entity>,
    options: GetReferenceOptions & { wrapped: true },
  ): Ref<Entity>;
  getReference<Entity extends object>(
    entity: Among<Readable, Entity>,
    id: Primary<Entity>,
    options?: GetReferenceOptions,
  ): Entity;
  getRepository(): never;
  getRepository<
    Entity extends object,
    Repository extends EntityRepository<Entity> = SqlEntityRepository<Entity>,
  >(
    entity: Among<Readable, Entity>,
  ): GetRepository<Entity, Repository>;

  create(): never;
  create<
    Entity extends object,
    Convert extends boolean = false,
    Data extends RequiredEntityData<Entity, never, Convert> = RequiredEntityData<
      Entity,
      never,
      Convert
    >,
  >(
    entity: Among<Writable, Entity>,
    data: Data & IsSubset<RequiredEntityData<Entity, never, Convert>, Data>,
    options?: CreateOptions<Convert>,
  ): Entity;
  create<Entity extends object>(
    entity: Among<Writable, Entity>,
    data: EntityData<NoInfer<Entity>>,
    options: CreateOptions<false> & { partial: true },
  ): Entity;
  insert(): never;
  insert<Entity extends object>(
    entity: Among<Writable, Entity>,
    data?: NoInfer<RequiredEntityData<Entity> | Entity>,
    options?: NativeInsertUpdateOptions<Entity>,
  ): Promise<Primary<Entity>>;
  insertMany(): never;
  insertMany<Entity extends object>(
    entity: Among<Writable, Entity>,
    data?: NoInfer<RequiredEntityData<Entity>[] | Entity[]>,
    options?: NativeInsertUpdateOptions<Entity>,
  ): Promise<Primary<Entity>[]>;
  upsert(): never;
  upsert<Entity extends object, Fields extends string = never>(
    entity: Among<Writable, Entity>,
    data?: EntityData<Entity> | NoInfer<Entity>,
    options?: UpsertOptions<Entity, Fields>,
  ): Promise<Entity>;
  upsertMany(): never;
  upsertMany<Entity extends object, Fields extends string = never>(
    entity: Among<Writable, Entity>,
    data?: (EntityData<Entity> | NoInfer<Entity>)[],
    options?: UpsertManyOptions<Entity, Fields>,
  ): Promise<Entity[]>;
  nativeUpdate(): never;
  nativeUpdate<Entity extends object>(
    entity: Among<Writable, Entity>,
    where: FilterQuery<NoInfer<Entity>>,
    data: EntityData<Entity>,
    options?: UpdateOptions<Entity>,
  ): Promise<number>;
  nativeDelete(): never;
  nativeDelete<Entity extends object>(
    entity: Among<Writable, Entity>,
    where: FilterQuery<NoInfer<Entity>>,
    options?: DeleteOptions<Entity>,
  ): Promise<number>;
  persist(): never;
  persist(entity: OneOrMany<InferEntity<Writable> & object>): this;
  remove(): never;
  remove(entity: OneOrMany<InferEntity<Writable> & object>): this;
}
