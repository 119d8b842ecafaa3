import type { EntityMetadata } from '@mikro-orm/core';
import { MAIN_STORE, Model, type Entity } from '../contexts/model.ts';
import { LeaseholdError, messageOf } from '../errors.ts';
import { entityFaults, tablesOf } from './check-entities.ts';
import { builtInModule } from './counters.ts';
import type { Migration, Module } from './define-module.ts';
import { linkExtraFields } from './extra-fields.ts';
import { entitiesOf, isManaged, storeOf } from './module-traits.ts';
import { orderModules } from './order-modules.ts';
import { refuseFaults } from './refuse-faults.ts';

export { isManaged, storeOf };

/** The names of the migrations that a placement has had, by module. */
export type History = Readonly<Record<string, readonly string[]>>;

/** The modules of one instance, in order, with one model for each store. */
export class ModuleSet {
  readonly all: readonly Module[];
  /** `main`, then the modules with a private database. */
  readonly stores: readonly string[];
  readonly #models = new Map<string, Model>();

  constructor(modules: readonly Module[]) {
    this.all = orderModules(modules);
    this.stores = [...new Set([MAIN_STORE, ...this.all.map(storeOf)])];
    const faults = this.stores.flatMap((store) => {
      const members = this.all.filter((module) => storeOf(module) === store);
      const model = compile(members, store);
      this.#models.set(store, model);
      return linkExtraFields(members, model.compiled.metadata);
    });
    refuseFaults([...entityFaults(this.all, (m) => this.modelOf(m).compiled.metadata), ...faults]);
  }

  modelOf(definition: object | undefined): Model {
    if (definition instanceof Model && this.#models.has(definition.store))
      return definition as Model;
    const model = this.#models.get(definition ? storeOf(definition as Module) : MAIN_STORE);
    if (model && (!definition || this.all.includes(definition as Module))) return model;
    throw new LeaseholdError(
      'CONFIG_INVALID',
      'emFor() takes a module that is loaded, or a model over the tables of one.',
    );
  }

  /** The modules whose tables Leasehold keeps in that store, in the order of their migrations. */
  managedIn(store: string): Module[] {
    return [builtInModule, ...this.all.filter((m) => isManaged(m) && storeOf(m) === store)];
  }

  /** What a placement has yet to run. Migrations that this code does not know are ignored. */
  pending(store: string, history: History): { module: Module; migration: Migration }[] {
    return this.managedIn(store).flatMap((module) => {
      const done = new Set(Object.hasOwn(history, module.name) ? history[module.name] : []);
      const missing = module.migrations?.filter(({ name }) => !done.has(name)) ?? [];
      return missing.map((migration) => ({ module, migration }));
    });
  }

  /** The tables and views of some of a module's entities, by default all, with their pivot tables. */
  tablesOf(module: Module, entities: readonly Entity[] = entitiesOf(module)): EntityMetadata[] {
    return entities.flatMap((entity) => tablesOf(entity, this.modelOf(module).compiled.metadata));
  }

  globalTables(store: string): string[] {
    const globals = this.managedIn(store).flatMap((m) => this.tablesOf(m, m.globalEntities ?? []));
    return globals.map(({ tableName }) => tableName);
  }
}

/** Compiles now, so that a fault in an entity stops start-up. */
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
