import {
  Configuration,
  MetadataDiscovery,
  MetadataStorage,
  NullCacheAdapter,
  type EntitySchema,
} from '@mikro-orm/core';
import { refusalOf, type OrmOptions } from '../../config/orm-options.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Model } from '../model.ts';
import { guardEntityCallbacks, guardFilter } from './guard-entity-callbacks.ts';
import { LeaseDriver } from './lease-driver.ts';
import { LeaseEntityManager } from './lease-entity-manager.ts';
import { forkInRequestContext, hideLeasesFromOtherOrms } from './request-context.ts';
import { shareAccessors } from './share-accessors.ts';
import { tablesOf } from './tables-of.ts';

/** What MikroORM builds from a model's entities. All tenants and leases of an instance share it. */
export interface CompiledModel {
  /** `main`, or the name of the module whose private database holds the tables. */
  store: string;
  /** Whether its raw SQL looks for a name among the adopted tables before the managed ones. */
  adoptedFirst: boolean;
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

/**
 * Runs MikroORM's discovery on the entities. It opens no connection. The class `MikroORM` is not
 * used, because it reads options from the environment, such as a schema for all tenants.
 */
export function compileModel(model: Model, options: OrmOptions): CompiledModel {
  const { contextName = 'default' } = options;
  const config = new Configuration({
    metadataCache: { enabled: false },
    ...options,
    driver: LeaseDriver,
    entityManager: LeaseEntityManager,
    entities: [...new Set([...model.writable, ...model.readOnly])],
    dbName: 'leasehold',
    ensureDatabase: false,
    context: (name: string) => forkInRequestContext(contextName, name),
    // The cache would belong to the model, so one tenant could be given another's result.
    resultCache: { adapter: NoResultCache },
    // A narrow model may map a table twice. For modules, `entityFaults` reports such tables.
    discovery: { ...options.discovery, warnWhenNoEntities: false, checkDuplicateTableNames: false },
  } as never) as Configuration;
  const driver = config.getDriver() as LeaseDriver;
  const discovery = new MetadataDiscovery(new MetadataStorage(), driver.getPlatform(), config);
  const metadata = discovery.discoverSync();
  driver.setMetadata(metadata);
  metadata.decorate(driver.createEntityManager(false));
  shareAccessors(metadata);
  driver.readOnlyClasses = readOnlyClasses(model, metadata);
  refuseUnlistedEntities(metadata);
  guardEntityCallbacks(metadata);
  Object.values(config.get('filters')).forEach(guardFilter);
  refuseUnsafeChanges(config);
  hideLeasesFromOtherOrms();
  return { store: model.store, adoptedFirst: model.adopted, config, driver, metadata };
}

/**
 * All tenants share `em.config`, so `set` refuses the options that the `orm` setting refuses.
 * Any other may change the SQL of finds.
 */
function refuseUnsafeChanges(config: Configuration): void {
  const set = config.set.bind(config);
  config.set = (key, value) => {
    const refusal = refusalOf(key);
    if (refusal) throw new LeaseholdError('CONFIG_INVALID', `MikroORM's ${key} ${refusal}.`);
    set(key, value);
    // MikroORM sets this one for a moment in each `fork`.
    if (key !== 'allowGlobalContext') (config.getDriver() as LeaseDriver).finds.clear();
  };
}

/**
 * Every class but those of the writable entities, their parents and the pivot tables that they own.
 * So an entity that MikroORM found only by following a relation is read-only too.
 */
function readOnlyClasses({ writable, readOnly }: Model, metadata: MetadataStorage): Set<unknown> {
  const classes = new Set<unknown>([...metadata].map((meta) => meta.class));
  for (const entity of writable.filter((each) => !readOnly.includes(each))) {
    for (const meta of tablesOf(entity, metadata)) classes.delete(meta.class);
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
