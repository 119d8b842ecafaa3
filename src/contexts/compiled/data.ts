import {
  RawQueryFragment,
  ReferenceKind,
  type EntityProperty,
  type Platform,
} from '@mikro-orm/core';
import type { PostgreSqlDriver } from '@mikro-orm/postgresql';
import { refuseEmbeddable } from './conditions.ts';
import { convertNull, Literals, placeOf, refuseSql, withIds } from './literals.ts';
import { fill, isRecord, placeholdersIn, refuseQuery } from './placeholder.ts';
import type { Template } from './template.ts';

type Data = Record<string, unknown>;
type Properties = Record<string, EntityProperty | undefined>;
type Convert = (value: unknown) => unknown;

/** The SQL that stores a parameter in a column. */
class Stored extends RawQueryFragment {}

/**
 * Copies the data of an insert, an update or a merge. Each value that holds a placeholder becomes
 * a slot, which converts it as the ORM would. `columns` has those by column, and `rest` is for the
 * ORM.
 */
export function splitData(
  data: Data,
  properties: Properties,
  template: Template,
  platform: Platform,
): { rest: Data; columns: Data } {
  const rest: Data = {};
  const columns: Data = {};
  for (const [key, value] of Object.entries(data)) {
    const [placeholder] = placeholdersIn(value);
    const property = properties[key];
    if (value instanceof Stored) {
      // When a condition needs a join, the ORM passes the finished data to `update` again.
      columns[key] = value;
    } else if (!placeholder) {
      rest[key] = value;
    } else if (property?.kind === ReferenceKind.EMBEDDED && !property.object) {
      if (!isRecord(value)) refuseEmbeddable(placeholder.name);
      const parts = splitData(value, property.embeddedProps, template, platform);
      rest[key] = parts.rest;
      Object.assign(columns, parts.columns);
    } else if (property && property.fieldNames.length > 1) {
      // A list has one placeholder for each column, and the ORM takes it apart.
      if (!Array.isArray(value)) {
        refuseQuery(placeholder.name, 'is stored in several columns. Use one for each of them');
      }
      rest[key] = value;
    } else {
      const column = property?.fieldNames[0] ?? key;
      columns[column] = stored(placeholder.name, value, property, template, platform);
    }
  }
  return { rest, columns };
}

function stored(
  name: string,
  value: unknown,
  property: EntityProperty | undefined,
  template: Template,
  platform: Platform,
): Stored {
  const wraps = property?.hasConvertToDatabaseValueSQL && !property.object;
  const literals = new Literals(name, wraps ? 'argument' : placeOf(property, platform), platform);
  const convert = conversionOf(property, platform);
  const mark = template.mark((params, values) => {
    const given = fill(value, params);
    refuseSql(name, given);
    return literals.one(given === null ? convertNull(convert) : convert(given), values);
  });
  const sql = wraps ? property.customType?.convertToDatabaseValueSQL?.(mark, platform) : mark;
  return new Stored(sql ?? mark);
}

function conversionOf(property: EntityProperty | undefined, platform: Platform): Convert {
  if (property?.kind === ReferenceKind.EMBEDDED) {
    const driver = platform.getConfig().getDriver() as unknown as PostgreSqlDriver;
    const { name, fieldNames } = property;
    return (value) => {
      const row: Data = driver.mapDataToFieldNames(
        { [name]: withIds(value) },
        true,
        { [name]: property },
        true,
      );
      return row[fieldNames[0] ?? name];
    };
  }
  const type = property?.customType;
  if (!type) return withIds;
  const context = { fromQuery: true, key: property.name, mode: 'query-data' } as const;
  const convert: Convert = (value) => type.convertToDatabaseValue(value, platform, context);
  return property.targetMeta ? (value) => convert(withIds(value)) : convert;
}
