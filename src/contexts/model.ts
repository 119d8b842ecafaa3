import {
  MikroORM,
  NullCacheAdapter,
  type Configuration,
  type EntitySchema,
  type MetadataStorage,
} from '@mikro-orm/core';
import { LeaseholdError } from '../errors.ts';
import { LeaseDriver } from './orm/lease-driver.ts';
import { LeaseEntityManager } from './orm/lease-entity-manager.ts';

/** Any entity's definition. */
export type Entity = { readonly name: unknown; readonly meta: unknown };

/** The database that holds a tenant's tables, but for those of modules with a private one. */
export const MAIN_STORE = 'main';

interface Compiled {
  config: Configuration;
  driver: LeaseDriver;
  metadata: MetadataStorage;
}

/** The ORM takes the `null` of its own null adapter for a cached result. */
class NoResultCache extends NullCacheAdapter {
  override get(): undefined {
    return undefined;
  }
}

/** A set of entities. It is compiled on first use, once for all tenants, without any I/O. */
export class Model<Writable extends Entity = Entity, ReadOnly extends Entity = Entity> {
  readonly writable: readonly Writable[];
  readonly readOnly: readonly ReadOnly[];
  /** `main`, or the name of the module whose private database holds the tables. */
  readonly store: string;
  #compiled: Compiled | undefined;

  constructor(writable: readonly Writable[], readOnly: readonly ReadOnly[], store: string) {
    this.writable = writable;
    this.readOnly = readOnly;
    this.store = store;
  }

  /** @internal */
  get compiled(): Compiled {
    return (this.#compiled ??= this.#compile());
  }

  #compile(): Compiled {
    const orm = new MikroORM({
      driver: LeaseDriver,
      entityManager: LeaseEntityManager as never,
      entities: [...new Set<Entity>([...this.writable, ...this.readOnly])] as EntitySchema[],
      dbName: 'leasehold',
      ensureDatabase: false,
      allowGlobalContext: true,
      // A cached result would outlive its lease.
      resultCache: { adapter: NoResultCache },
      // The tenant filter would otherwise join every relation of every query.
      autoJoinRefsForFilters: false,
      // A narrow model may map a table twice, and modules have a check that names them.
      discovery: { warnWhenNoEntities: false, checkDuplicateTableNames: false },
    });
    const { config, driver } = orm;
    const metadata = orm.getMetadata();
    driver.readOnly = this.#unwritable(metadata);
    refuseStrangers(metadata);
    return { config, driver, metadata };
  }

  /** The ORM also finds entities by following relations. Those are read-only too. */
  #unwritable(metadata: MetadataStorage): Set<unknown> {
    const classes = new Set<unknown>([...metadata].map((meta) => meta.class));
    for (const entity of this.writable) {
      const meta = metadata.find(entity as Entity as EntitySchema);
      if (!meta || (this.readOnly as readonly Entity[]).includes(entity)) continue;
      classes.delete(meta.class);
      for (let parent = meta.tptParent; parent; parent = parent.tptParent)
        classes.delete(parent.class);
      classes.delete(meta.root.class);
      for (const { owner, pivotEntity } of meta.relations) {
        const pivot = owner && pivotEntity && metadata.find(pivotEntity);
        if (pivot && pivot.pivotTable) classes.delete(pivot.class);
      }
    }
    return classes;
  }
}

/** The ORM would use a stranger's uncompiled metadata, and fail with a TypeError further on. */
function refuseStrangers(metadata: MetadataStorage): void {
  const get = metadata.get.bind(metadata);
  metadata.get = (entity, init) => {
    const meta = get(entity, init);
    if (meta !== (entity as EntitySchema).meta || meta.abstract) return meta;
    const message = `${meta.className} is not in this model. List it in a module or a model, and use emFor() for a narrow model or a private database.`;
    throw new LeaseholdError('CONFIG_INVALID', message);
  };
}
