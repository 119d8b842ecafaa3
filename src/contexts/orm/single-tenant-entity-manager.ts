import {
  Reference,
  Utils,
  wrap,
  type EntityFactory,
  type EntityLoader,
  type UnitOfWork,
} from '@mikro-orm/core';
import { EntityManager } from '@mikro-orm/postgresql';
import type { Session } from '../../postgres/session.ts';
import {
  entitiesIn,
  mayUse,
  ownerOf,
  refuseForeign,
  refuseForeignInWrite,
  refuseForeignTarget,
  refuseForeignTargets,
  setOwner,
} from './entity-owners.ts';
import { SESSION } from './lease-proxies.ts';
import { TransactionalEntityManager } from './transactional-entity-manager.ts';

/** The methods by which a unit of work starts to track an entity, on a call or in a cascade. */
const TRACKS_ENTITY = ['register', 'merge', 'persist', 'remove', 'scheduleOrphanRemoval'] as const;

/**
 * An EntityManager that marks the entities it loads, tracks or stores as its tenant's, and refuses
 * those that are marked as another tenant's.
 */
export class SingleTenantEntityManager extends TransactionalEntityManager {
  constructor(...args: ConstructorParameters<typeof EntityManager>) {
    super(...args);
    this.watchUnitOfWork(this.getUnitOfWork(false));
    // Called on `this`, these could return the parts of the current transaction's fork.
    const self = { getContext: () => this };
    this.watchFactory(EntityManager.prototype.getEntityFactory.call(self));
    this.watchLoader(EntityManager.prototype.getEntityLoader.call(self));
  }

  get [SESSION](): Session | undefined {
    return this.driver.session;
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
    this.takeOverAll(entity);
    return super.refresh(entity, options) as never;
  }

  override async populate(entities: object, hints: never, options?: object): Promise<never> {
    this.takeOverAll(entities);
    return super.populate(entities as never, hints, options) as never;
  }

  protected takeOverAll(given: unknown, refuse = refuseForeign): void {
    for (const entity of entitiesIn(given)) this.takeOver(entity, refuse);
  }

  /**
   * Makes the entity this lease's, or refuses it. MikroORM turns to an entity's own EntityManager
   * whenever a relation changes, so this one takes the place of one whose lease has ended.
   */
  private takeOver(entity: object, refuse = refuseForeign): void {
    const { driver } = this;
    if (ownerOf(entity) === driver.session) return;
    refuse(entity, driver);
    if (!mayUse(entity, driver)) return;
    setOwner(entity, driver.session);
    const state = wrap(entity, true);
    const earlier = (state.__em as Partial<this> | undefined)?.[SESSION];
    if (earlier && !earlier.active) state.__em = this.proxy ?? this;
  }

  /** An entity with a key of its own, such as a seed's, may be inserted for several tenants. */
  private beforeInsert(rows: unknown): void {
    refuseForeignInWrite(rows, this.driver);
    for (const entity of entitiesIn(rows)) {
      if (!wrap(entity, true).hasPrimaryKey()) this.takeOver(entity);
    }
  }

  private watchUnitOfWork(unitOfWork: UnitOfWork): void {
    for (const name of TRACKS_ENTITY) {
      const original = unitOfWork[name].bind(unitOfWork) as (...args: unknown[]) => unknown;
      // A flush persists whatever a relation points at. It writes only what has changed.
      const refuse = name === 'persist' ? refuseForeignTarget : refuseForeign;
      Reflect.set(unitOfWork, name, (entity: object | undefined, ...rest: unknown[]) => {
        if (Utils.isEntity<object>(entity)) this.takeOver(entity, refuse);
        return original(entity, ...rest);
      });
    }
    const computeChangeSets = unitOfWork.computeChangeSets.bind(unitOfWork);
    unitOfWork.computeChangeSets = () => {
      computeChangeSets();
      const changed = unitOfWork.getChangeSets().map(({ entity }) => entity);
      refuseForeignInWrite(changed, this.driver);
      for (const collection of unitOfWork.getCollectionUpdates())
        refuseForeignTargets(collection.getItems(false), this.driver);
    };
  }

  /** The factory builds every loaded entity, and is given each entity among a new one's values. */
  private watchFactory(factory: EntityFactory): void {
    const create = factory.create.bind(factory);
    factory.create = (name, data, options) => {
      const entity = create(name, data, options) as never;
      if (!Utils.isEntity<object>(entity)) return entity;
      if (entity === Reference.unwrapReference(data)) refuseForeignTarget(entity, this.driver);
      else if (!options?.newEntity) this.takeOver(entity);
      return entity;
    };
  }

  /** The loader calls its `populate` for each level of a hint, before it fills those entities. */
  private watchLoader(loader: EntityLoader): void {
    const populate = loader.populate.bind(loader);
    loader.populate = async (name, entities, hints, options) => {
      this.takeOverAll(entities, refuseForeignTarget);
      return populate(name, entities, hints, options);
    };
  }
}
