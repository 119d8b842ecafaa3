import {
  Reference,
  Utils,
  wrap,
  type EntityFactory,
  type EntityLoader,
  type UnitOfWork,
} from '@mikro-orm/core';
import { EntityManager } from '@mikro-orm/postgresql';
import {
  entitiesIn,
  isForeign,
  markOwner,
  refuseForeign,
  refuseForeignInWrite,
  refuseForeignTarget,
  refuseForeignTargets,
} from './entity-owners.ts';
import { TransactionalEntityManager } from './transactional-entity-manager.ts';

/** The methods by which a unit of work starts to track an entity, on a call or in a cascade. */
const TRACKS_ENTITY = ['register', 'merge', 'remove', 'scheduleOrphanRemoval'] as const;

/**
 * An EntityManager that marks the entities it loads, tracks or stores as its tenant's, and refuses
 * those that are marked as another tenant's.
 */
export class SingleTenantEntityManager extends TransactionalEntityManager {
  constructor(...args: ConstructorParameters<typeof EntityManager>) {
    super(...args);
    this.watchUnitOfWork(this.getUnitOfWork(false));
    // Both getters ask `getContext()`, which could answer with the current transaction's fork.
    const self = { getContext: () => this };
    this.watchFactory(EntityManager.prototype.getEntityFactory.call(self));
    this.watchLoader(EntityManager.prototype.getEntityLoader.call(self));
  }

  override getReference(entity: never, id: never, options?: object): never {
    refuseForeignTargets(id, this.driver);
    return super.getReference(entity, id, options as never) as never;
  }

  override merge(...args: unknown[]): never {
    refuseForeignInWrite(args, this.driver);
    return super.merge(...(args as [never])) as never;
  }

  override async insert(first: never, data?: never, options?: never): Promise<never> {
    this.beforeInsert(data ?? first);
    return super.insert(first, data, options) as never;
  }

  override async insertMany(first: never, data?: never, options?: never): Promise<never> {
    this.beforeInsert(data ?? first);
    return super.insertMany(first, data, options) as never;
  }

  override async upsert(first: never, data?: never, options?: never): Promise<never> {
    refuseForeignInWrite(data ?? first, this.driver);
    return super.upsert(first, data, options) as never;
  }

  override async upsertMany(first: never, data?: never, options?: never): Promise<never> {
    refuseForeignInWrite(data ?? first, this.driver);
    return super.upsertMany(first, data, options) as never;
  }

  override async clone(first: never, ...rest: never[]): Promise<never> {
    refuseForeignInWrite([first, ...rest.slice(0, 2)], this.driver);
    return super.clone(first, ...rest) as never;
  }

  override async nativeUpdate(
    entity: never,
    where: never,
    data: never,
    options?: never,
  ): Promise<number> {
    refuseForeignInWrite([where, data], this.driver);
    return super.nativeUpdate(entity, where, data, options);
  }

  override async nativeDelete(entity: never, where: never, options?: never): Promise<number> {
    refuseForeignInWrite(where, this.driver);
    return super.nativeDelete(entity, where, options);
  }

  override async refresh(entity: never, options?: never): Promise<never> {
    this.admit(entity);
    return super.refresh(entity, options) as never;
  }

  override async populate(entities: object, hints: never, options?: object): Promise<never> {
    this.admit(entities);
    return super.populate(entities as never, hints, options) as never;
  }

  /** Refuses another tenant's entities, and marks the others as this tenant's. */
  private admit(given: unknown, refuse = refuseForeign): void {
    for (const entity of entitiesIn(given)) {
      refuse(entity, this.driver);
      markOwner(entity, this.driver);
    }
  }

  /**
   * An insert overwrites no row, so it may copy another tenant's entity that no EntityManager
   * tracks, such as a streamed one. An entity that gets its id from the insert becomes this tenant's.
   */
  private beforeInsert(rows: unknown): void {
    for (const row of Utils.asArray(rows)) {
      const entity = Utils.isEntity<object>(row) ? row : undefined;
      if (entity && isForeign(entity, this.driver) && !wrap(entity, true).__em) continue;
      refuseForeignInWrite(row, this.driver);
      if (entity && !wrap(entity, true).hasPrimaryKey()) markOwner(entity, this.driver);
    }
  }

  private watchUnitOfWork(unitOfWork: UnitOfWork): void {
    for (const name of TRACKS_ENTITY) {
      const original = unitOfWork[name].bind(unitOfWork) as (...args: unknown[]) => unknown;
      Reflect.set(unitOfWork, name, (entity: object | undefined, ...rest: unknown[]) => {
        this.admit(entity);
        return original(entity, ...rest);
      });
    }
    // `persist` marks nothing. A flush calls it for the target of each relation, and that may be a
    // constant from `rel()` which all tenants use.
    const persist = unitOfWork.persist.bind(unitOfWork);
    unitOfWork.persist = (entity, visited, options) => {
      refuseForeignTarget(entity, this.driver);
      persist(entity, visited, options);
    };
    const computeChangeSets = unitOfWork.computeChangeSets.bind(unitOfWork);
    unitOfWork.computeChangeSets = () => {
      computeChangeSets();
      const changed = unitOfWork.getChangeSets().map(({ entity }) => entity);
      refuseForeignInWrite(changed, this.driver);
      for (const collection of unitOfWork.getCollectionUpdates())
        refuseForeignTargets(collection.getItems(false), this.driver);
    };
  }

  /**
   * Marks each entity that the factory builds from a row. An entity among the values of `create`
   * or `merge` also passes through the factory, unchanged, and is checked here.
   */
  private watchFactory(factory: EntityFactory): void {
    const create = factory.create.bind(factory);
    factory.create = (name, data, options) => {
      const entity = create(name, data, options) as never;
      if (!Utils.isEntity<object>(entity)) return entity;
      if (entity === Reference.unwrapReference(data)) refuseForeignTarget(entity, this.driver);
      else if (!options?.newEntity) markOwner(entity, this.driver);
      return entity;
    };
  }

  /** The loader calls its `populate` for each level of a hint, before it fills those entities. */
  private watchLoader(loader: EntityLoader): void {
    const populate = loader.populate.bind(loader);
    loader.populate = async (name, entities, hints, options) => {
      this.admit(entities, refuseForeignTarget);
      return populate(name, entities, hints, options);
    };
  }
}
