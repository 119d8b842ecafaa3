import {
  MikroORM,
  NullCacheAdapter,
  type Configuration,
  type EntitySchema,
  type MetadataStorage,
} from '@mikro-orm/core';
import { LeaseDriver } from './lease-driver.ts';
import { LeaseEntityManager } from './lease-entity-manager.ts';

/** Any entity's definition. */
export type Entity = { readonly name: unknown; readonly meta: unknown };

/** The database that holds a tenant's tables, but for those of modules with a private one. */
export const MAIN_STORE = 'main';

interface Compiled {
  config: Configuration;
  driver: LeaseDriver;
  metadata: MetadataStorage;
}

/** A set of entities. It is compiled on first use, once for all tenants, without any I/O. */
export class Model {
  readonly entities: readonly Entity[];
  /** `main`, or the name of the module whose private database holds the tables. */
  readonly store: string;
  readonly #readOnly: readonly Entity[];
  #compiled: Compiled | undefined;

  constructor(entities: readonly Entity[], readOnly: readonly Entity[], store: string) {
    this.entities = entities;
    this.#readOnly = readOnly;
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
      entities: this.entities as EntitySchema[],
      dbName: 'leasehold',
      ensureDatabase: false,
      allowGlobalContext: true,
      // A cached result would outlive its lease.
      resultCache: { adapter: NullCacheAdapter },
      // The tenant filter would otherwise join every relation of every query.
      autoJoinRefsForFilters: false,
      discovery: { warnWhenNoEntities: false },
    });
    const { config, driver } = orm;
    driver.readOnly = new Set(this.#readOnly.map((entity) => (entity as EntitySchema).meta.class));
    return { config, driver, metadata: orm.getMetadata() };
  }
}
