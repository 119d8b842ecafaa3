import {
  MikroORM,
  NullCacheAdapter,
  type Configuration,
  type EntitySchema,
  type MetadataStorage,
} from '@mikro-orm/core';
import { LeaseholdError } from '../../errors.ts';
import { guardEntityCallbacks } from './guard-entity-callbacks.ts';
import { LeaseDriver } from './lease-driver.ts';
import { LeaseEntityManager } from './lease-entity-manager.ts';

/** What MikroORM builds from a model's entities. All tenants and leases share it. */
export interface Compiled {
  config: Configuration;
  driver: LeaseDriver;
  metadata: MetadataStorage;
}

/** MikroORM's own null adapter answers `null`, which MikroORM then takes for a cached result. */
class NoResultCache extends NullCacheAdapter {
  override get(): undefined {
    return undefined;
  }
}

/** Runs MikroORM's discovery on the entities. It opens no connection. */
export function compileModel(writable: EntitySchema[], readOnly: EntitySchema[]): Compiled {
  const orm = new MikroORM({
    driver: LeaseDriver,
    entityManager: LeaseEntityManager as never,
    entities: [...new Set([...writable, ...readOnly])],
    dbName: 'leasehold',
    ensureDatabase: false,
    allowGlobalContext: true,
    // The cache would belong to the model, so one tenant could be given another's result.
    resultCache: { adapter: NoResultCache },
    // The tenant filter would otherwise join every relation of every query.
    autoJoinRefsForFilters: false,
    // A narrow model may map a table twice. For modules, `entityFaults` reports such tables.
    discovery: { warnWhenNoEntities: false, checkDuplicateTableNames: false },
  });
  const { config, driver } = orm;
  const metadata = orm.getMetadata();
  driver.readOnlyClasses = readOnlyClasses(metadata, writable, readOnly);
  refuseUnlistedEntities(metadata);
  guardEntityCallbacks(metadata);
  return { config, driver, metadata };
}

/**
 * Every class but those of the writable entities, their parents and the pivot tables that they own.
 * So an entity that MikroORM found only by following a relation is read-only too.
 */
function readOnlyClasses(
  metadata: MetadataStorage,
  writable: EntitySchema[],
  readOnly: EntitySchema[],
): Set<unknown> {
  const classes = new Set<unknown>([...metadata].map((meta) => meta.class));
  for (const entity of writable) {
    const meta = metadata.find(entity);
    if (!meta || readOnly.includes(entity)) continue;
    classes.delete(meta.class);
    for (let parent = meta.tptParent; parent; parent = parent.tptParent) {
      classes.delete(parent.class);
    }
    classes.delete(meta.root.class);
    for (const { owner, pivotEntity } of meta.relations) {
      const pivot = owner && pivotEntity && metadata.find(pivotEntity);
      if (pivot && pivot.pivotTable) classes.delete(pivot.class);
    }
  }
  return classes;
}

/**
 * Makes a query for an entity outside the model fail with a clear error. MikroORM would use the
 * uncompiled metadata of the entity's definition, and fail later with a TypeError.
 */
function refuseUnlistedEntities(metadata: MetadataStorage): void {
  const get = metadata.get.bind(metadata);
  metadata.get = (entity, init) => {
    const meta = get(entity, init);
    if (meta !== (entity as EntitySchema).meta || meta.abstract) return meta;
    const message = `${meta.className} is not in this model. List it in a module or a model, and use emFor() for a narrow model or a private database.`;
    throw new LeaseholdError('CONFIG_INVALID', message);
  };
}
