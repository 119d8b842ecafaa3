import type { EntityMetadata, MetadataStorage } from '@mikro-orm/core';
import type { TableKeys } from '../../postgres/statement.ts';

interface ModelDriver {
  readonly tenantTables: ReadonlySet<string>;
  getMetadata(): MetadataStorage;
}

const byDriver = new WeakMap<ModelDriver, ReadonlyMap<string, TableKeys>>();

/** The unique keys of a model's tables, by table name. */
export function tableKeysOf(driver: ModelDriver): ReadonlyMap<string, TableKeys> {
  let tables = byDriver.get(driver);
  if (tables) return tables;
  tables = new Map(
    [...driver.getMetadata()]
      .filter((meta) => !meta.embeddable && !meta.virtual && !meta.view)
      .map((meta) => [
        meta.tableName,
        { keys: keysOf(meta), perTenant: driver.tenantTables.has(meta.tableName) },
      ]),
  );
  byDriver.set(driver, tables);
  return tables;
}

function keysOf(meta: EntityMetadata): string[][] {
  const declared = meta.uniques.filter(({ expression, where }) => !expression && !where);
  const keys: string[][] = [
    meta.primaryKeys,
    ...meta.props.filter(({ unique }) => unique).map(({ name }) => [name]),
    ...declared.map(({ properties = [] }) => [properties].flat()),
  ];
  return keys
    .map((names) => names.flatMap((name) => meta.properties[name]?.fieldNames ?? [name]))
    .filter((columns) => columns.length > 0);
}
