import { MetadataStorage, type EntityMetadata } from '@mikro-orm/core';
import type { Entity } from '../contexts/model.ts';
import type { CompiledModel } from '../contexts/orm/compile-model.ts';
import { isGeneratedInverse } from '../contexts/orm/entity-internals.ts';
import { tablesOf } from '../contexts/orm/tables-of.ts';
import { TENANT_COLUMN } from '../contexts/tenant-column.ts';
import { schemaOf } from './adopts.ts';
import type { Module } from './define-module.ts';
import { hasGeneratedId, isDefinedAsTenant } from './define-tenant-entity.ts';
import { entitiesOf, isManaged, kindOf, storeOf } from './module-traits.ts';

/** The schemas that MikroORM leaves out of its SQL, so that the tenant's placement decides. */
const UNQUALIFIED = [undefined, '*', 'public'];

/** Returns a sentence for each mistake in the modules' entities. Takes them in dependency order. */
export function entityFaults(
  modules: readonly Module[],
  modelOf: (module: Module) => CompiledModel,
): string[] {
  const faults: string[] = [];
  const owners = new Map<unknown, Module>();
  const tables = new Map<string, { module: Module; meta: EntityMetadata }>();
  for (const module of modules) {
    for (const entity of entitiesOf(module)) {
      for (const meta of tablesOf(entity, modelOf(module).metadata)) {
        // Modules of different kinds may share a table's name: they never have the same schema.
        const key = JSON.stringify([
          kindOf(module),
          storeOf(module),
          isManaged(module) || meta.schema,
          meta.tableName,
        ]);
        const first = tables.get(key) ?? { module, meta };
        tables.set(key, first);
        if (first.module !== module || first.meta.root !== meta.root) {
          faults.push(
            `The table ${meta.tableName} has two owners: ${first.meta.className} of module ${first.module.name} and ${meta.className} of module ${module.name}. Map it a second time with defineModel().`,
          );
        }
        if (!owners.has(meta.class)) owners.set(meta.class, module);
      }
    }
  }

  // For each module, the modules whose entities it may refer to: itself and all that it depends on.
  const reachableFrom = new Map<string, Set<string>>();
  for (const module of modules) {
    const inherited =
      module.dependsOn?.flatMap((name) => [...(reachableFrom.get(name) ?? [])]) ?? [];
    const reachable = new Set([module.name, ...inherited]);
    reachableFrom.set(module.name, reachable);
    const { metadata, driver } = modelOf(module);
    const globals = (module.globalEntities ?? []).map((each) => tablesOf(each, metadata)[0]);
    for (const entity of entitiesOf(module)) {
      if (isPlainClass(entity, metadata)) {
        faults.push(
          `Module ${module.name}: the class ${String(entity.name)} is no entity. Decorate it, or list its EntitySchema.`,
        );
      }
      const [meta] = tablesOf(entity, metadata);
      if (!meta) continue;
      const global = globals.includes(meta);
      const found = [kindFault(module, meta, global, metadata)];
      if (isManaged(module) && !global && !meta.view && !driver.isTenantTable(meta)) {
        found.push('shares its table with a global entity. List all or none of them as global.');
      }
      for (const relation of meta.relations) {
        if (isGeneratedInverse(relation)) continue;
        const { name, targetMeta: target } = relation;
        if (!target || target.embeddable) continue;
        const problem =
          global && !relation.mappedBy && driver.isTenantTable(target)
            ? 'a tenant entity. A global entity can refer only to other global entities'
            : relationFault(module, owners.get(target.class), reachable);
        found.push(problem && `refers through ${name} to ${target.className}, ${problem}.`);
      }
      for (const fault of found) {
        if (fault) faults.push(`Module ${module.name}: ${meta.className} ${fault}`);
      }
    }
  }
  return faults;
}

/** Whether it is a class that MikroORM knows nothing about, and that no entity extends. */
function isPlainClass(entity: Entity, metadata: MetadataStorage): boolean {
  if (typeof entity !== 'function' || MetadataStorage.PATH_SYMBOL in entity) return false;
  return ![...metadata].some((meta) => meta.class === entity || meta.prototype instanceof entity);
}

/**
 * What makes the entity unfit to be a tenant, global or unmanaged entity, as its module lists it.
 */
function kindFault(
  module: Module,
  meta: EntityMetadata,
  global: boolean,
  metadata: MetadataStorage,
): string | undefined {
  const definedAsTenant = isDefinedAsTenant(meta, metadata);
  if (module.adopts) {
    const schema = schemaOf(module.adopts);
    if (definedAsTenant)
      return 'is a tenant entity, but adopted tables have keys of their own. Use defineEntity().';
    return [...UNQUALIFIED, schema].includes(meta.schema)
      ? undefined
      : `names the schema ${meta.schema}, but the module adopts ${schema}.`;
  }
  if (!isManaged(module)) {
    return definedAsTenant
      ? 'is a tenant entity, but unmanaged tables have no tenant column. Use defineEntity().'
      : undefined;
  }
  if (!UNQUALIFIED.includes(meta.schema))
    return "names a schema, but the tenant's placement decides the schema. Remove it.";
  if (meta.materialized) return 'is a materialized view, which row-level security cannot protect.';
  if (meta.tableName.startsWith('leasehold_'))
    return 'has a table name that starts with leasehold_, which is reserved.';
  const mapsTenant = meta.props.find(
    ({ fieldNames, embedded, object }) =>
      fieldNames?.includes(TENANT_COLUMN) && !(embedded && object),
  );
  if (global && (mapsTenant || definedAsTenant)) {
    return `is among globalEntities, but has the column ${TENANT_COLUMN}.`;
  }
  if (mapsTenant && !meta.view) {
    return `maps the column ${TENANT_COLUMN}, which Leasehold adds and fills in. Remove the property ${mapsTenant.name}, or give it another fieldName.`;
  }
  if (!global && !meta.view && TENANT_COLUMN in meta.properties)
    return `has a property named ${TENANT_COLUMN}, which queries would take for the tenant column. Rename it.`;
  return hasGeneratedId(meta) && meta.compositePK
    ? 'has a primary key that is declared in a function. Name it in primaryKeys too.'
    : undefined;
}

function relationFault(
  module: Module,
  owner: Module | undefined,
  reachable: ReadonlySet<string>,
): string | undefined {
  if (!owner) return 'which no module lists';
  if (storeOf(owner) !== storeOf(module) || kindOf(owner) !== kindOf(module)) {
    return `which module ${owner.name} keeps in another ${owner.adopts || module.adopts ? 'schema' : 'database'}. Store its id in a plain column instead`;
  }
  return reachable.has(owner.name) ? undefined : `but ${owner.name} is not in dependsOn`;
}
