import { Reference, Utils, wrap, type UnitOfWork } from '@mikro-orm/core';
import { LeaseholdError } from '../../errors.ts';
import type { Session } from '../../postgres/session.ts';
import { SESSION } from './lease-proxies.ts';
import { TransactionalEntityManager } from './transactional-entity-manager.ts';

/** The units of work whose `computeChangeSets` is already wrapped, so that it is wrapped once. */
const checkedUnits = new WeakSet<UnitOfWork>();

/**
 * An EntityManager that refuses the entities which another tenant's lease has loaded. Two tenants
 * can each have a row with id 1, so an entity that code has kept would stand for the wrong row.
 */
export class SingleTenantEntityManager extends TransactionalEntityManager {
  get [SESSION](): Session | undefined {
    return this.driver.connection.lease?.session;
  }

  override persist(entity: never): this {
    this.refuseForeign(entity);
    return super.persist(entity);
  }

  override remove(entity: never): this {
    this.refuseForeign(entity);
    return super.remove(entity);
  }

  override merge(...args: unknown[]): never {
    this.refuseForeign(args);
    return super.merge(...(args as [never])) as never;
  }

  override async insert(first: never, data?: never, options?: never): Promise<never> {
    this.refuseForeignInWrite(first, data);
    return super.insert(first, data, options) as never;
  }

  override async insertMany(first: never, data?: never, options?: never): Promise<never> {
    this.refuseForeignInWrite(first, data);
    return super.insertMany(first, data, options) as never;
  }

  override async upsert(first: never, data?: never, options?: never): Promise<never> {
    this.refuseForeignInWrite(first, data);
    return super.upsert(first, data, options) as never;
  }

  override async upsertMany(first: never, data?: never, options?: never): Promise<never> {
    this.refuseForeignInWrite(first, data);
    return super.upsertMany(first, data, options) as never;
  }

  override async nativeUpdate(
    entity: never,
    where: never,
    data: never,
    options?: never,
  ): Promise<number> {
    this.refuseForeignInWrite(where, data);
    return super.nativeUpdate(entity, where, data, options);
  }

  override async nativeDelete(entity: never, where: never, options?: never): Promise<number> {
    this.refuseForeignInWrite(where);
    return super.nativeDelete(entity, where, options);
  }

  override async refresh(entity: never, options?: never): Promise<never> {
    this.refuseForeign(entity);
    return super.refresh(entity, options) as never;
  }

  override async populate(entities: object, hints: never, options?: object): Promise<never> {
    this.refuseForeign(entities);
    return super.populate(entities as never, hints, options) as never;
  }

  /** Only a flush finds the entities that are reached through relations. */
  override async flush(): Promise<void> {
    const em = this.getContext();
    const unitOfWork = em.getUnitOfWork(false);
    if (!checkedUnits.has(unitOfWork)) {
      checkedUnits.add(unitOfWork);
      const computeChangeSets = unitOfWork.computeChangeSets.bind(unitOfWork);
      unitOfWork.computeChangeSets = () => {
        computeChangeSets();
        em.refuseForeignChanges(unitOfWork);
      };
    }
    return super.flush();
  }

  private refuseForeignChanges(unitOfWork: UnitOfWork): void {
    const related: unknown[] = [];
    for (const { entity, meta } of unitOfWork.getChangeSets()) {
      this.refuseForeign(entity);
      for (const { name } of meta.relations) related.push(entity[name]);
    }
    const items = unitOfWork.getCollectionUpdates().flatMap((each) => each.getItems(false));
    this.refuseForeignReferences([...related, ...items]);
  }

  /** Checks the entities that a write is given, and those inside its conditions and values. */
  private refuseForeignInWrite(...args: unknown[]): void {
    this.refuseForeign(args.flat());
    this.refuseForeignReferences(args.flatMap(valuesInside));
  }

  /** An unmanaged table may hold the same rows for all tenants, so its entities may be referred to. */
  private refuseForeignReferences(values: unknown[]): void {
    const isInTenantTable = (entity: object): boolean =>
      this.driver.isTenantTable(wrap(entity, true).__meta);
    this.refuseForeign(entitiesIn(values).filter(isInTenantTable));
  }

  private refuseForeign(given: unknown): void {
    for (const entity of entitiesIn(given)) {
      const { __em: owner, __meta: meta } = wrap(entity, true);
      const theirs = (owner as Partial<this> | undefined)?.[SESSION];
      if (!theirs || theirs.tenantInfo.key === this.driver.tenantKey) continue;
      const isGlobal =
        this.driver.readOnlyClasses.has(meta.class) && !this.driver.isTenantTable(meta);
      if (isGlobal) continue;
      const message = `This ${meta.className} was loaded for tenant ${theirs.tenant}, so tenant ${this.lease.session.tenant} cannot use it. Load it again, or pass its values.`;
      throw new LeaseholdError(theirs.active ? 'CONFIG_INVALID' : 'LEASE_ENDED', message);
    }
  }
}

/** The innermost values of nested arrays and plain objects. MikroORM finds entities the same way. */
function valuesInside(given: unknown): unknown[] {
  const isContainer =
    Array.isArray(given) || (Utils.isPlainObject(given) && !Utils.isEntity(given));
  return isContainer ? Object.values(given as object).flatMap(valuesInside) : [given];
}

/** The entities in a value, which may be an entity, a reference, or an array or a set of them. */
function entitiesIn(given: unknown): object[] {
  const values: unknown[] = Array.isArray(given) || given instanceof Set ? [...given] : [given];
  return values
    .map((value) => (Reference.isReference(value) ? value.unwrap() : value))
    .filter((value) => Utils.isEntity<object>(value));
}
