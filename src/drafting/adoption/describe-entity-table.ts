import type { Column, DatabaseSchema, ForeignKey, IndexDef } from '@mikro-orm/postgresql';
import { primaryKeyOf } from '../../storage/adopt/read-relations.ts';
import type { PlannedEntity } from './plan-entities.ts';

/** Part of the default that `leasehold adopt apply` gives a tenant column. */
const ADOPTED_DEFAULT = 'leasehold.key';

/**
 * Adds the entity's table to the schema that MikroORM's generator reads. The table and its columns
 * go by the planned names, so the generator never makes code out of a name from the database. Only
 * what queries need is included: no policies, checks, comments or plain indexes.
 */
export function describeEntityTable(
  schema: DatabaseSchema,
  entity: PlannedEntity,
  columns: ReadonlyMap<string, Column>,
): void {
  const described = entity.properties.map(({ name, column }) => ({
    ...withUsableEnum(columns.get(column) as Column),
    name,
    default: defaultOf(columns.get(column) as Column, column === entity.tenantColumn),
    comment: undefined,
    collation: undefined,
  }));
  const primaryKey = propertiesFor(entity, primaryKeyOf(entity.table) ?? []);
  schema
    .addTable(entity.name, undefined)
    .init(described, uniqueKeysOf(entity), [], primaryKey, foreignKeysOf(entity));
}

/** MikroORM never sends a default. Having one only makes the property optional in `em.create`. */
function defaultOf(column: Column, isTenantColumn: boolean): string | null | undefined {
  if (isTenantColumn) return 'default';
  if (column.autoincrement || column.default?.includes(ADOPTED_DEFAULT)) return undefined;
  return column.generated ? 'default' : column.default;
}

/** The generator would drop an enum's `[]`, and would write labels such as `007` as numbers. */
function withUsableEnum(column: Column): Column {
  const { enumItems } = column;
  if (!enumItems) return column;
  const plain = { ...column, enumItems: undefined, nativeEnumName: undefined };
  if (column.type.endsWith('[]')) return plain;
  if (enumItems.every((item) => /^-?\d+$/.test(item))) return { ...plain, type: 'text' };
  // With the name of a native enum, the labels are listed in the property and get no TypeScript type.
  return { ...column, nativeEnumName: 'labels' };
}

const propertiesFor = ({ properties }: PlannedEntity, columns: (string | null)[]): string[] =>
  columns.flatMap((column) => properties.find((each) => each.column === column)?.name ?? []);

/** They make relations one-to-one, and tell `em.upsert` which rows conflict. */
function uniqueKeysOf(entity: PlannedEntity): IndexDef[] {
  return entity.table.indexes.flatMap(({ name, columns, unique, primary, partial }) => {
    const columnNames = propertiesFor(entity, columns);
    if (!unique || partial || columnNames.length < columns.length) return [];
    const composite = columns.length > 1;
    return [{ keyName: name, columnNames, unique, primary, composite, constraint: true }];
  });
}

function foreignKeysOf(entity: PlannedEntity): Record<string, ForeignKey> {
  const keys = entity.properties.flatMap(({ name, target }): [string, ForeignKey][] => {
    if (!target) return [];
    const key = {
      constraintName: name,
      localTableName: entity.name,
      columnNames: [name],
      referencedTableName: target.name,
      referencedColumnNames: propertiesFor(target, primaryKeyOf(target.table) ?? []),
    };
    return [[name, key]];
  });
  return Object.fromEntries(keys);
}
