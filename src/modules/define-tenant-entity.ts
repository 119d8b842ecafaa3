import {
  defineEntity,
  p,
  type EntityMetadata,
  type EntityMetadataWithProperties,
  type EntitySchemaWithMeta,
  type InferEntityFromProperties,
  type MetadataStorage,
} from '@mikro-orm/core';
import { v7 as uuidv7 } from 'uuid';
import { isPrimary } from '../contexts/orm/entity-internals.ts';
import { keepsNoEntityManager } from '../contexts/orm/guard-entity-callbacks.ts';
import { TENANT_COLUMN } from '../contexts/tenant-column.ts';
import { LeaseholdError } from '../errors.ts';

const newId = keepsNoEntityManager((entity: { id?: string }): string => entity.id ?? uuidv7());
const idProperty = () => p.uuid().primary().onCreate(newId);

/** Whether `id` is the one that `defineTenantEntity` adds. */
export const hasGeneratedId = (meta: EntityMetadata): boolean =>
  meta.properties.id?.onCreate === newId;

/** The key that `defineTenantEntity` sets in the metadata. MikroORM keeps it when it copies that. */
const MARK = 'definedAsTenantEntity';

/** Whether the entity, or one that it extends, comes from `defineTenantEntity` and has a table. */
export function isDefinedAsTenant(meta: EntityMetadata, metadata: MetadataStorage): boolean {
  const base = meta.extends && metadata.find(meta.extends);
  return MARK in meta || (!!base && base !== meta && isDefinedAsTenant(base, metadata));
}

type Primary = { '~options': { primary: true } };

// A property that is given as a function does not count as a key, here or at run time. The function
// cannot be called yet, because it may refer to an entity that is defined later.
type OwnKeys<Properties> = {
  [K in keyof Properties]: Properties[K] extends Primary ? K : never;
}[keyof Properties];

type Keyed<Properties, Keys> = [Keys] extends [undefined]
  ? [OwnKeys<Properties>] extends [never]
    ? { id: ReturnType<typeof idProperty> } & Properties
    : Properties
  : Properties;

/**
 * MikroORM's `defineEntity` for a table that holds tenants' rows. It adds a UUIDv7 `id`. As for any
 * entity of a module, the table has a tenant column that leads the primary key and every unique
 * key, foreign key and index that the entity declares, and a policy guards the rows.
 *
 * An entity with a primary key of its own gets no `id`; if that key is declared in a function, name
 * it in `primaryKeys` too. A `view` needs no tenant column, since its tables' policies apply.
 *
 * ```ts
 * import { p } from '@mikro-orm/core';
 * import { defineTenantEntity } from 'leasehold';
 *
 * const Note = defineTenantEntity({
 *   name: 'Note',
 *   tableName: 'notes',
 *   properties: { slug: p.text().unique(), text: p.text() },
 * });
 * ```
 */
export function defineTenantEntity<
  const Name extends string,
  const Table extends string,
  const Properties extends Record<string, unknown>,
  const Keys extends string[] | undefined = undefined,
>(
  definition: Omit<
    EntityMetadataWithProperties<
      Name,
      Table,
      { id: ReturnType<typeof idProperty> } & NoInfer<Properties>
    >,
    'properties' | 'primaryKeys' | 'schema'
  > & {
    name: Name;
    tableName?: Table;
    properties: Properties | ((builders: typeof p) => Properties);
    primaryKeys?: Keys;
  },
): EntitySchemaWithMeta<
  Name,
  Table,
  InferEntityFromProperties<Keyed<Properties, Keys>, Keys>,
  never,
  Keyed<Properties, Keys>
> {
  const { name, properties: given, primaryKeys, view, expression } = definition;
  const own: Record<string, unknown> = typeof given === 'function' ? given(p) : given;
  const refuse = (problem: string): never => {
    throw new LeaseholdError('CONFIG_INVALID', `The entity ${name} ${problem}`);
  };
  if (expression && !view) refuse('is virtual, and has no table. Use defineEntity().');
  if ('tenantId' in own || TENANT_COLUMN in own) {
    refuse(`cannot declare the column ${TENANT_COLUMN}, which Leasehold adds.`);
  }
  const hasOwnKey = !!primaryKeys || Object.values(own).some(isPrimary);
  if (!hasOwnKey && 'id' in own)
    refuse('has an id of its own, but no primary key. Add .primary().');
  return defineEntity({
    ...(definition as { name: string }),
    ...(!view && { [MARK]: true }),
    properties: { ...(!hasOwnKey && { id: idProperty() }), ...own },
  }) as never;
}
