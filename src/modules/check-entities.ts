import type { EntityMetadata, EntitySchema, MetadataStorage } from '@mikro-orm/core';
import type { Entity } from '../contexts/model.ts';
import { isTenantTable, TENANT_COLUMN } from '../contexts/tenant-column.ts';
import type { Module } from './define-module.ts';
import { hasGeneratedId } from './define-tenant-entity.ts';
import { entitiesOf, isManaged, storeOf } from './module-traits.ts';

const classOf = (entity: Entity): unknown => (entity as EntitySchema).meta.class;

/** An entity's compiled metadata, then that of the pivot tables which it owns. */
export function tablesOf(entity: Entity, metadata: MetadataStorage): EntityMetadata[] {
  const meta = metadata.find(entity as EntitySchema);
  if (!meta || meta.embeddable || meta.virtual || !meta.tableName) return [];
  const pivots = meta.relations
    .filter((relation) => relation.owner && relation.pivotEntity)
    .map((relation) => metadata.get(relation.pivotEntity));
  return [meta, ...pivots.filter((pivot) => pivot.pivotTable)];
}

/** What is wrong with the entities of modules that are in dependency order. */
export function entityFaults(
  modules: readonly Module[],
  metadataOf: (module: Module) => MetadataStorage,
): string[] {
  const faults: string[] = [];
  const owners = new Map<unknown, Module>();
  const tables = new Map<string, { module: Module; meta: EntityMetadata }>();
  for (const module of modules) {
    for (const entity of entitiesOf(module)) {
      for (const meta of tablesOf(entity, metadataOf(module))) {
        // Managed and unmanaged tables never lie in one placement.
        const key = JSON.stringify([
          isManaged(module),
          storeOf(module),
          meta.schema,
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

  const reach = new Map<string, Set<string>>();
  for (const module of modules) {
    const inherited = module.dependsOn?.flatMap((name) => [...(reach.get(name) ?? [])]) ?? [];
    const reachable = new Set([module.name, ...inherited]);
    reach.set(module.name, reachable);
    const globals = new Set(module.globalEntities?.map(classOf));
    for (const entity of entitiesOf(module)) {
      const [meta] = tablesOf(entity, metadataOf(module));
      if (!meta) continue;
      const global = globals.has(meta.class);
      const found = [kindFault(module, meta, global)];
      for (const { name, targetMeta: target } of meta.relations) {
        // The ORM adds an inverse side to the target of a many-to-many.
        if (name.endsWith('__inverse')) continue;
        if (!target || target.embeddable) continue;
        const problem =
          global && isTenantTable(target)
            ? 'a tenant entity, which a global one cannot do'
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

function kindFault(module: Module, meta: EntityMetadata, global: boolean): string | undefined {
  const tenant = isTenantTable(meta);
  if (!isManaged(module)) {
    return tenant
      ? 'is a tenant entity, but unmanaged tables have no tenant column. Use defineEntity().'
      : undefined;
  }
  if (meta.schema) return 'names a schema, but the placement decides that.';
  if (meta.materialized) return 'is a materialized view, which no policy can guard.';
  if (meta.tableName.startsWith('leasehold_')) return "has a table name that is Leasehold's.";
  if (global) {
    return meta.props.some(({ fieldNames }) => fieldNames?.includes(TENANT_COLUMN))
      ? `is among globalEntities, but has the column ${TENANT_COLUMN}.`
      : undefined;
  }
  if (!tenant && !meta.view) {
    return 'has no tenant column. Define it with defineTenantEntity(), or list it in globalEntities.';
  }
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
  if (storeOf(owner) !== storeOf(module) || isManaged(owner) !== isManaged(module)) {
    return `which module ${owner.name} keeps in another database. Refer to it by id alone`;
  }
  return reachable.has(owner.name) ? undefined : `but ${owner.name} is not in dependsOn`;
}
