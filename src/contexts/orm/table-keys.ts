import type { EntityMetadata, MetadataStorage } from '@mikro-orm/core';
import type { TableKeys } from '../../postgres/statement.ts';

interface ModelDriver {
  readonly adoptedClasses: ReadonlySet<unknown>;
  isTenantTable(meta: EntityMetadata): boolean;
  getMetadata(): MetadataStorage;
}

type KeysByTable = ReadonlyMap<string, TableKeys>;

const byDriver = new WeakMap<ModelDriver, Record<'adoptedFirst' | 'managedFirst', KeysByTable>>();

/** The unique keys of a model's tables, by the name that finds each under that search path. */
export function tableKeysOf(driver: ModelDriver, adoptedFirst: boolean | undefined): KeysByTable {
  let maps = byDriver.get(driver);
  if (!maps) {
    const tables = [...driver.getMetadata()].filter((m) => !m.embeddable && !m.virtual && !m.view);
    const entriesOf = (adopted: boolean): [string, TableKeys][] =>
      tables
        .filter((meta) => driver.adoptedClasses.has(meta.class) === adopted)
        .map((meta) => [
          meta.tableName,
          { keys: keysOf(meta), perTenant: driver.isTenantTable(meta) },
        ]);
    const [adopted, managed] = [entriesOf(true), entriesOf(false)];
    maps = {
      adoptedFirst: new Map([...managed, ...adopted]),
      managedFirst: new Map([...adopted, ...managed]),
    };
    byDriver.set(driver, maps);
  }
  return adoptedFirst ? maps.adoptedFirst : maps.managedFirst;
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
