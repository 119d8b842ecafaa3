import type { EntityMetadata } from '@mikro-orm/core';
import type { OrmOptions } from '../config/orm-options.ts';
import { MAIN_STORE, Model, type Entity } from '../contexts/model.ts';
import { compileModel, type CompiledModel } from '../contexts/orm/compile-model.ts';
import { tablesOf } from '../contexts/orm/tables-of.ts';
import { LeaseholdError, messageOf } from '../errors.ts';
import { adoptEntities } from './adopt-entities.ts';
import type { Adopts } from './adopts.ts';
import { builtInModule } from './built-in-module.ts';
import type { Migration, Module } from './define-module.ts';
import { isDefinedAsTenant } from './define-tenant-entity.ts';
import { entityFaults } from './entity-faults.ts';
import { registerExtraFields } from './extra-fields.ts';
import { entitiesOf, isManaged, storeOf, usesMainTables } from './module-traits.ts';
import { orderModules } from './order-modules.ts';
import { refuseFaults } from './refuse-faults.ts';

export { isManaged, storeOf };

/** The names of the migrations that have run in a placement, by module. */
export type History = Readonly<Record<string, readonly string[]>>;

/** The modules of one instance, in dependency order, with one model for each store. */
export class ModuleSet {
  readonly all: readonly Module[];
  /** `main`, then the names of the modules with a private database. */
  readonly stores: readonly string[];
  /** The map of the module that adopts tables, if one does. */
  readonly adopts: Adopts | undefined;
  readonly #adopting: Module | undefined;
  /** The main store's model, for raw SQL that means the adopted table where two have one name. */
  readonly #adoptedFirst: CompiledModel | undefined;
  readonly #orm: OrmOptions;
  readonly #models = new Map<string, CompiledModel>();
  readonly #narrowModels = new WeakMap<Model, CompiledModel>();

  constructor(modules: readonly Module[], orm: OrmOptions = {}) {
    this.all = orderModules(modules);
    this.stores = [...new Set([MAIN_STORE, ...this.all.map(storeOf)])];
    this.#adopting = this.all.find(({ adopts }) => adopts);
    this.adopts = this.#adopting?.adopts;
    this.#orm = orm;
    const faults = this.stores.flatMap((store) => {
      const members = this.all.filter((module) => storeOf(module) === store);
      const model = compile(members, store, orm);
      this.#models.set(store, model);
      model.driver.tenantTables = this.#tenantTables(store);
      return registerExtraFields(members, model.metadata);
    });
    if (this.#adopting) {
      const main = this.modelOf(undefined);
      this.#adoptEntitiesOf(main);
      this.#adoptedFirst = { ...main, adoptedFirst: true };
      if (!this.all.some(usesMainTables)) this.#models.set(MAIN_STORE, this.#adoptedFirst);
    }
    refuseFaults([...entityFaults(this.all, (module) => this.modelOf(module)), ...faults]);
  }

  /** The model for a module or a narrow model. Without either, the main store's model. */
  modelOf(definition: object | undefined): CompiledModel {
    if (definition instanceof Model && this.#models.has(definition.store))
      return this.#narrowModel(definition as Model);
    if (this.#adoptedFirst && definition === this.#adopting) return this.#adoptedFirst;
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
    const tables = entities.flatMap((entity) => tablesOf(entity, this.modelOf(module).metadata));
    return [...new Set(tables)];
  }

  globalTables(store: string): string[] {
    const globals = this.managedIn(store).flatMap((m) => this.tablesOf(m, m.globalEntities ?? []));
    return globals.map(({ tableName }) => tableName);
  }

  /** Marks the adopting module's entities in the model, and those of `more`. */
  #adoptEntitiesOf(model: CompiledModel, more: readonly Entity[] = []): void {
    const module = this.#adopting;
    if (module?.adopts) adoptEntities(model, module.adopts, [...entitiesOf(module), ...more]);
  }

  #tenantTables(store: string): Set<string> {
    const globals = this.globalTables(store);
    const tables = this.managedIn(store).flatMap((module) => this.tablesOf(module));
    const names = tables.filter(({ view }) => !view).map(({ tableName }) => tableName);
    return new Set(names.filter((name) => !globals.includes(name)));
  }

  #narrowModel(definition: Model): CompiledModel {
    let model = this.#narrowModels.get(definition);
    if (model) return model;
    model = compileModel(definition, this.#orm);
    const { metadata } = model;
    // A narrow model may also map a table that a migration created and no module maps.
    const declared = [...metadata].filter((meta) => isDefinedAsTenant(meta, metadata));
    const tables = declared.flatMap((meta) => tablesOf(meta.class, metadata));
    const globals = this.globalTables(definition.store);
    const names = tables.map(({ tableName }) => tableName).filter((n) => !globals.includes(n));
    model.driver.tenantTables = new Set([...this.#tenantTables(definition.store), ...names]);
    this.#adoptEntitiesOf(
      model,
      definition.adopted ? [...definition.writable, ...definition.readOnly] : [],
    );
    this.#narrowModels.set(definition, model);
    return model;
  }
}

/**
 * Compiles the model at once instead of on first use, so that a fault in an entity stops start-up.
 */
function compile(members: readonly Module[], store: string, orm: OrmOptions): CompiledModel {
  const globals = members.flatMap((module) => module.globalEntities ?? []);
  try {
    return compileModel(new Model(members.flatMap(entitiesOf), globals, store), orm);
  } catch (cause) {
    const message = `The modules' entities cannot be compiled: ${messageOf(cause)}`;
    throw new LeaseholdError('CONFIG_INVALID', message, { cause });
  }
}
