import {
  ReferenceKind,
  Utils,
  wrap,
  type EntityDTO,
  type EntityMetadata,
  type EntityName,
  type EntitySchema,
  type MetadataStorage,
} from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { primaryKeyOf } from '../contexts/orm/entity-internals.ts';
import type { Module, Tenant } from './define-module.ts';

type Fields = Record<string, unknown>;

interface SideTable {
  module: Module;
  meta: EntityMetadata<Fields>;
  /** The property that is both the primary key and the relation to the extended entity. */
  relation: string;
  fields: string[];
}

/** For each compiled model, the side tables by the class of the entity that they extend. */
const sideTables = new WeakMap<MetadataStorage, Map<unknown, SideTable[]>>();

/**
 * Records the modules' `extraFields` for `withExtraFields`. Returns a sentence for each mistake.
 */
export function registerExtraFields(
  modules: readonly Module[],
  metadata: MetadataStorage,
): string[] {
  const byTarget = new Map<unknown, SideTable[]>();
  const faults: string[] = [];
  sideTables.set(metadata, byTarget);
  for (const module of modules) {
    for (const entity of module.extraFields ?? []) {
      const meta = metadata.get(entity as EntitySchema<Fields>);
      const subject = `Module ${module.name}: ${meta.className}`;
      const [key] = meta.getPrimaryProps();
      const target = key?.targetMeta;
      if (
        !target ||
        meta.compositePK ||
        target.compositePK ||
        key.kind !== ReferenceKind.ONE_TO_ONE
      ) {
        faults.push(
          `${subject} is among extraFields, so its primary key must be a one-to-one relation to an entity with a single key.`,
        );
        continue;
      }
      const earlier = byTarget.get(target.class) ?? [];
      const shown = meta.props.filter((prop) => !prop.primary && !prop.hidden && !prop.embedded);
      const fields = shown.map(({ name }) => name as string);
      for (const field of fields) {
        const addedBy = earlier.find((side) => side.fields.includes(field))?.module.name;
        if (!addedBy && !(field in target.properties)) continue;
        const origin = addedBy ? ` from module ${addedBy}` : '';
        faults.push(`${subject} adds ${field}, which ${target.className} has already${origin}.`);
      }
      byTarget.set(target.class, [...earlier, { module, meta, relation: key.name, fields }]);
    }
  }
  return faults;
}

/**
 * Returns plain copies of an entity's rows, with the `extraFields` that the tenant's modules add. A
 * field without a value is null. It runs one query per side table, and skips the side tables of
 * optional modules that the tenant does not have.
 *
 * ```ts
 * import { withExtraFields, type TenantScope } from 'leasehold';
 * import { Product } from 'leasehold/commerce';
 *
 * async function listProducts(request: TenantScope) {
 *   return withExtraFields(request, Product, await request.em.findAll(Product));
 * }
 * ```
 *
 * @param rows Entities, or plain objects that have the entity's primary key.
 */
export async function withExtraFields<Row extends object>(
  { em, tenant }: { readonly em: EntityManager; readonly tenant: Tenant },
  entity: EntityName,
  rows: readonly Row[],
): Promise<(EntityDTO<Row> & Fields)[]> {
  const target = em.getMetadata(entity);
  const copies = rows.map((row) => ({ ...(Utils.isEntity(row) ? plain(row) : row) }) as Fields);
  const sides = sideTables.get(em.getMetadata())?.get(target.class) ?? [];
  for (const { module, meta, relation, fields } of rows.length > 0 ? sides : []) {
    if (module.optional && !tenant.modules.includes(module.name)) continue;
    const ids = rows.map((row) => (row as Fields)[target.primaryKeys[0] as string]);
    const found = await em.find<Fields>(meta.class, { [relation]: { $in: ids } });
    const byId = new Map(found.map((side) => [String(primaryKeyOf(side)), plain(side)]));
    copies.forEach((copy, index) => {
      const side = byId.get(String(ids[index]));
      for (const field of fields) copy[field] = side?.[field] ?? null;
    });
  }
  return copies as never;
}

const plain = (entity: object): Fields => wrap(entity).toObject() as Fields;
