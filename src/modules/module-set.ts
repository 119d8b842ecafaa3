import type { EntitySchema } from '@mikro-orm/core';
import { MAIN_STORE, Model, type Entity } from '../contexts/model.ts';
import { LeaseholdError } from '../errors.ts';
import { builtInModule } from './counters.ts';
import type { Migration, Module } from './define-module.ts';
import { orderModules } from './order-modules.ts';

/** The names of the migrations that a placement has had, by module. */
export type History = Readonly<Record<string, readonly string[]>>;

export const storeOf = (module: Module): string =>
  module.privateDatabase ? module.name : MAIN_STORE;

export const isManaged = (module: Module): boolean => module.managed !== false;

/** The modules of one instance, in order, with one model for each store. */
export class ModuleSet {
  readonly all: readonly Module[];
  /** `main`, then the modules with a private database. */
  readonly stores: readonly string[];
  readonly #models = new Map<string, Model>();

  constructor(modules: readonly Module[]) {
    this.all = orderModules(modules);
    this.stores = [...new Set([MAIN_STORE, ...this.all.map(storeOf)])];
    for (const store of this.stores) {
      const members = this.all.filter((module) => storeOf(module) === store);
      const globals = members.flatMap((module) => module.globalEntities ?? []);
      const entities = members.flatMap((module) => module.entities ?? []);
      const model = new Model([...entities, ...globals], globals, store);
      // Compiled now, so that a fault in an entity stops start-up.
      void model.compiled;
      this.#models.set(store, model);
    }
  }

  modelOf(definition: object | undefined): Model {
    if (definition instanceof Model) return definition;
    const model = this.#models.get(definition ? storeOf(definition as Module) : MAIN_STORE);
    if (model && (!definition || this.all.includes(definition as Module))) return model;
    throw new LeaseholdError(
      'CONFIG_INVALID',
      'emFor() takes a model, or a module that is loaded.',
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

  globalTables(store: string): string[] {
    const metadata = this.#models.get(store)?.compiled.metadata;
    const tableOf = (entity: Entity): string =>
      metadata?.get(entity as EntitySchema).tableName ?? '';
    return this.managedIn(store).flatMap((module) => module.globalEntities?.map(tableOf) ?? []);
  }
}
