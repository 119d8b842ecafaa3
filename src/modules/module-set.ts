import type { EntityMetadata } from '@mikro-orm/core';
import { MAIN_STORE, Model, type Entity } from '../contexts/model.ts';
import { LeaseholdError, messageOf } from '../errors.ts';
import { builtInModule } from './built-in-module.ts';
import type { Migration, Module } from './define-module.ts';
import { entityFaults } from './entity-faults.ts';
import { registerExtraFields } from './extra-fields.ts';
import { entitiesOf, isManaged, storeOf } from './module-traits.ts';
import { orderModules } from './order-modules.ts';
import { refuseFaults } from './refuse-faults.ts';
import { tablesOf } from './tables-of.ts';

export { isManaged, storeOf };

/** The names of the migrations that have run in a placement, by module. */
export type History = Readonly<Record<string, readonly string[]>>;

/** The modules of one instance, in dependency order, with one model for each store. */
export class ModuleSet {
  readonly all: readonly Module[];
  /** `main`, then the names of the modules with a private database. */
  readonly stores: readonly string[];
  readonly #models = new Map<string, Model>();

  constructor(modules: readonly Module[]) {
    this.all = orderModules(modules);
    this.stores = [...new Set([MAIN_STORE, ...this.all.map(storeOf)])];
    const faults = this.stores.flatMap((store) => {
      const members = this.all.filter((module) => storeOf(module) === store);
      const model = compile(members, store);
      this.#models.set(store, model);
      return registerExtraFields(members, model.compiled.metadata);
    });
    refuseFaults([...entityFaults(this.all, (m) => this.modelOf(m).compiled.metadata), ...faults]);
  }

  /** The model for a module or a narrow model. Without either, the main store's model. */
  modelOf(definition: object | undefined): Model {
    if (definition instanceof Model && this.#models.has(definition.store))
      return definition as Model;
    const model = this.#models.get(definition ? storeOf(definition as Module) : MAIN_STORE);
    if (model && (!definition || this.all.includes(definition as Module))) return model;
    throw new LeaseholdError(
      'CONFIG_INVALID',
      'emFor() takes a module that is loaded, or a model over the tables of a loaded module.',
    );
  }

  /** The modules whose tables Leasehold manages in that store, in the order they are migrated. */
  managedIn(store: string): Module[] {
    return [builtInModule, ...this.all.filter((m) => isManaged(m) && storeOf(m) === store)];
  }

  /** The migrations that a placement has not run yet. Unknown names in `history` are ignored. */
  pending(store: string, history: History): { module: Module; migration: Migration }[] {
    return this.managedIn(store).flatMap((module) => {
      const done = new Set(Object.hasOwn(history, module.name) ? history[module.name] : []);
      const missing = module.migrations?.filter(({ name }) => !done.has(name)) ?? [];
      return missing.map((migration) => ({ module, migration }));
    });
  }

  /** The tables, views and pivot tables of a module's entities, or of only the given ones. */
  tablesOf(module: Module, entities: readonly Entity[] = entitiesOf(module)): EntityMetadata[] {
    return entities.flatMap((entity) => tablesOf(entity, this.modelOf(module).compiled.metadata));
  }

  globalTables(store: string): string[] {
    const globals = this.managedIn(store).flatMap((m) => this.tablesOf(m, m.globalEntities ?? []));
    return globals.map(({ tableName }) => tableName);
  }
}

/**
 * Compiles the model at once instead of on first use, so that a fault in an entity stops start-up.
 */
function compile(members: readonly Module[], store: string): Model {
  const globals = members.flatMap((module) => module.globalEntities ?? []);
  const model = new Model(members.flatMap(entitiesOf), globals, store);
  try {
    void model.compiled;
    return model;
  } catch (cause) {
    const message = `The modules' entities cannot be compiled: ${messageOf(cause)}`;
    throw new LeaseholdError('CONFIG_INVALID', message, { cause });
  }
}
