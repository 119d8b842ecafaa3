import {
  RawQueryFragment,
  ReferenceKind,
  type EntityProperty,
  type Platform,
} from '@mikro-orm/core';
import { convertEmbeddable, withIds } from '../orm/value-conversions.ts';
import { fill, isRecord, placeholdersIn } from './placeholder.ts';
import { refuseEmbeddable, refuseQuery } from './refusals.ts';
import type { SqlTemplate } from './sql-template.ts';
import { convertNull, ValueEncoder, typeKindOf, refuseSql } from './value-encoder.ts';

/** The values of one row, as `insert`, `update` and `merge` take them. */
export type RowData = Record<string, unknown>;
type Properties = Record<string, EntityProperty | undefined>;
type Convert = (value: unknown) => unknown;

export interface SplitRow {
  /** The SQL for each value that contains a placeholder, by column name. */
  columns: RowData;
  /** The other values, by property name, for MikroORM to convert as usual. */
  rest: RowData;
}

/** The SQL that gives a column its value from a parameter. */
class ColumnValueSql extends RawQueryFragment {}

/**
 * Splits the data of an insert, an update or a merge. Each value that contains a placeholder
 * becomes a dynamic piece of the template, which converts the value as MikroORM would.
 */
export function splitRow(
  data: RowData,
  properties: Properties,
  template: SqlTemplate,
  platform: Platform,
): SplitRow {
  const rest: RowData = {};
  const columns: RowData = {};
  for (const [key, value] of Object.entries(data)) {
    const [placeholder] = placeholdersIn(value);
    const property = properties[key];
    if (value instanceof ColumnValueSql) {
      // When a condition needs a join, MikroORM passes the finished data to `update` again.
      columns[key] = value;
    } else if (!placeholder) {
      rest[key] = value;
    } else if (property?.kind === ReferenceKind.EMBEDDED && !property.object) {
      if (!isRecord(value)) refuseEmbeddable(placeholder.name);
      const parts = splitRow(value, property.embeddedProps, template, platform);
      rest[key] = parts.rest;
      Object.assign(columns, parts.columns);
    } else if (property && property.fieldNames.length > 1) {
      // An array has one placeholder for each column, and MikroORM splits it among them.
      if (!Array.isArray(value)) {
        refuseQuery(
          placeholder.name,
          'is stored in several columns. Use one parameter for each column',
        );
      }
      rest[key] = value;
    } else {
      const column = property?.fieldNames[0] ?? key;
      columns[column] = columnValueSql(placeholder.name, value, property, template, platform);
    }
  }
  return { rest, columns };
}

function columnValueSql(
  name: string,
  value: unknown,
  property: EntityProperty | undefined,
  template: SqlTemplate,
  platform: Platform,
): ColumnValueSql {
  const convertsInSql = property?.hasConvertToDatabaseValueSQL && !property.object;
  const encoder = new ValueEncoder(
    name,
    convertsInSql ? 'argument' : typeKindOf(property, platform),
    platform,
  );
  const convert = storageConversion(property, platform);
  const marker = template.marker((params, values) => {
    const given = fill(value, params);
    refuseSql(name, given);
    return encoder.one(given === null ? convertNull(convert) : convert(given), values);
  });
  const sql = convertsInSql
    ? property.customType?.convertToDatabaseValueSQL?.(marker, platform)
    : marker;
  return new ColumnValueSql(sql ?? marker);
}

function storageConversion(property: EntityProperty | undefined, platform: Platform): Convert {
  if (property?.kind === ReferenceKind.EMBEDDED) {
    return (value) => convertEmbeddable(value, property, platform);
  }
  const type = property?.customType;
  if (!type) return withIds;
  const context = { fromQuery: true, key: property.name, mode: 'query-data' } as const;
  const convert: Convert = (value) => type.convertToDatabaseValue(value, platform, context);
  return property.targetMeta ? (value) => convert(withIds(value)) : convert;
}
