import {
  defineEntity,
  p,
  type EntityMetadataWithProperties,
  type EntitySchemaWithMeta,
  type InferEntityFromProperties,
} from '@mikro-orm/core';
import { v7 as uuidv7 } from 'uuid';
import type { LeaseEntityManager } from '../contexts/lease-entity-manager.ts';
import { TENANT_COLUMN, TENANT_FILTER, TENANT_PROPERTY } from '../contexts/tenant-column.ts';
import { CURRENT_TENANT } from '../postgres/binding.ts';

const idProperty = () =>
  p
    .uuid()
    .primary()
    .onCreate((entity: { id?: string }) => entity.id ?? uuidv7());

type WithId<Properties> = { id: ReturnType<typeof idProperty> } & Properties;

const tenantFilter = {
  name: TENANT_FILTER,
  default: true,
  args: false,
  cond: (_args: unknown, _type: unknown, em: LeaseEntityManager) => ({
    [TENANT_PROPERTY]: em.link.session.tenancy.key,
  }),
};

/**
 * MikroORM's `defineEntity` for a table that holds tenants' rows. It adds a UUIDv7 `id`, the hidden
 * tenant column and the tenant filter. In the table, the tenant column leads the primary key and
 * every unique key, foreign key and index that the entity declares, and a policy guards the rows.
 *
 * ```ts
 * const Note = defineTenantEntity({ name: 'Note', tableName: 'notes', properties: { text: p.text() } });
 * ```
 */
export function defineTenantEntity<
  const Name extends string,
  const Table extends string,
  const Properties extends Record<string, unknown>,
>(
  definition: Omit<
    EntityMetadataWithProperties<Name, Table, WithId<NoInfer<Properties>>>,
    'properties' | 'primaryKeys' | 'schema'
  > & { name: Name; tableName?: Table; properties: Properties },
): EntitySchemaWithMeta<
  Name,
  Table,
  InferEntityFromProperties<WithId<Properties>>,
  never,
  WithId<Properties>
> {
  const tenant = p.uuid().fieldName(TENANT_COLUMN).defaultRaw(CURRENT_TENANT).hidden().lazy();
  return defineEntity({
    ...(definition as { name: string }),
    properties: { [TENANT_PROPERTY]: tenant, id: idProperty(), ...definition.properties },
    filters: { ...definition.filters, [TENANT_FILTER]: tenantFilter },
  }) as never;
}
