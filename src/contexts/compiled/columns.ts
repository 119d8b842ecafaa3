import {
  QueryFlag,
  raw,
  ReferenceKind,
  UuidType,
  type EntityProperty,
  type Platform,
} from '@mikro-orm/core';
import { QueryType, type QueryBuilder } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../errors.ts';
import type { Row } from '../../postgres/statement.ts';

/** Puts one property of a row into the form that the ORM would give. */
type Reader = (row: Row) => void;
type Convert = (value: unknown) => unknown;

/** What the ORM tells a custom type when it fills an entity. */
const HYDRATION = { mode: 'serialization' } as const;

const refuse = (what: string): never => {
  throw new LeaseholdError('CONFIG_INVALID', `A compiled query gives flat rows, so ${what}.`);
};

/**
 * Makes PostgreSQL name each column after its property, so that rows need no copying, and returns
 * the readers of those that need converting. `*` is spelled out, which leaves out the tenant column
 * and keeps the statement valid when a migration adds another.
 */
export function nameColumns(builder: QueryBuilder<object>, platform: Platform): Reader[] {
  // A write whose condition needs a join passes for a select until the ORM has built it.
  const joinsToWrite = [QueryFlag.UPDATE_SUB_QUERY, QueryFlag.DELETE_SUB_QUERY];
  if (joinsToWrite.some((flag) => builder.hasFlag(flag))) builder.getNativeQuery();
  const { state, helper, type } = builder;
  if (state.joinedProps.size > 0) refuse('use join() and select() in place of joinAndSelect()');
  if (state.unionQuery || type === QueryType.COUNT) return [];
  if (!state.type) builder.select('*');
  const readers: Reader[] = [];

  const columns = (alias: string, property: EntityProperty, name: string): unknown[] => {
    if (property.kind === ReferenceKind.EMBEDDED && !property.object) {
      const parts = Object.values(property.embeddedProps).filter(isStored);
      const selected = parts.flatMap((part) => columns(alias, part, `${name}~${keyOf(part)}`));
      readers.push(gather(name, parts.map(keyOf)));
      return selected;
    }
    if (property.fieldNames.length > 1) refuse(`select the columns of ${property.name} one by one`);
    const convert = conversionOf(property, platform);
    if (convert) readers.push((row) => row[name] === null || (row[name] = convert(row[name])));
    const path = property.embeddedPath?.join('.') ?? property.name;
    const prefix = type === QueryType.SELECT ? `${alias}.` : '';
    const source: unknown = helper.mapper(prefix + path, type, undefined, null);
    return [raw(typeof source === 'string' ? '?? as ??' : '? as ??', [source, name])];
  };

  const expand = (field: unknown): unknown[] => {
    if (typeof field !== 'string') return [field];
    const [path = '', name] = field.split(/\s+as\s+/i);
    const [alias, key] = helper.splitField(path as never) as string[] as [string, string];
    const source = state.aliases[alias];
    if (source?.subQuery || source?.rawTableName) return [field];
    if (key === '*' && source) {
      const loaded = source.meta.props.filter((each) => !each.embedded && !each.lazy);
      return loaded.filter(isStored).flatMap((each) => columns(alias, each, each.name));
    }
    const property = helper.getProperty(key, alias);
    if (!property || !isStored(property)) return [field];
    return columns(source ? alias : builder.alias, property, name ?? property.name);
  };

  if (type === QueryType.SELECT) state.fields = state.fields?.flatMap(expand) as never;
  // Left to itself, the ORM returns each column that has a placeholder, and none from a delete.
  else builder.getNativeQuery().returning(state.returning?.flatMap(expand) as never);
  return readers;
}

const keyOf = (part: EntityProperty): string => part.embedded?.[1] ?? part.name;

function isStored({ kind, persist, formula, owner }: EntityProperty): boolean {
  if (persist === false && !formula) return false;
  if (kind === ReferenceKind.ONE_TO_ONE) return owner;
  return kind !== ReferenceKind.ONE_TO_MANY && kind !== ReferenceKind.MANY_TO_MANY;
}

/** Moves the columns of an inline embeddable into one object, or null if they all are. */
function gather(name: string, keys: string[]): Reader {
  return (row) => {
    const entries = keys.map((key) => [key, row[`${name}~${key}`]] as const);
    for (const key of keys) delete row[`${name}~${key}`];
    row[name] = entries.some(([, value]) => value !== null) ? Object.fromEntries(entries) : null;
  };
}

/** For a value that is not null. There is none if PostgreSQL's own will do. */
function conversionOf(property: EntityProperty, platform: Platform): Convert | undefined {
  if (property.kind === ReferenceKind.EMBEDDED) return conversionOfJson(property, platform);
  const type = property.customType;
  const isDate = property.runtimeType === 'Date' && !platform.isNumericProperty(property);
  const isBoolean = property.runtimeType === 'boolean';
  const parse: Convert = (value) => {
    if (isBoolean) return Boolean(value);
    return isDate ? parseDate(value, platform) : value;
  };
  if (type && type.constructor !== UuidType) {
    return (value): unknown => type.convertToJSValue(parse(value), platform, HYDRATION);
  }
  if (isDate) return (value) => toDate(parse(value));
  // A boolean may be kept as a number, in a column or in JSON.
  return isBoolean ? Boolean : undefined;
}

function conversionOfJson({ targetMeta }: EntityProperty, platform: Platform): Convert {
  const parts = (targetMeta?.props ?? [])
    .filter((part) => !part.embedded && isStored(part))
    .map((part) => ({ part, convert: conversionOf(part, platform) }));
  const read: Convert = (stored) => {
    if (stored === null) return null;
    if (Array.isArray(stored)) return stored.map(read);
    const object: Row = {};
    for (const { part, convert } of parts) {
      const value = (stored as Row)[part.fieldNames[0] ?? part.name];
      if (value !== undefined)
        object[part.name] = convert && value !== null ? convert(value) : value;
    }
    return object;
  };
  return read;
}

/** A timestamp without a zone is in the ORM's, not in that of the process. */
function parseDate(stored: unknown, platform: Platform): unknown {
  if (typeof stored === 'number') return new Date(stored);
  const text = String(stored);
  const zone = platform.getTimezone() ?? 'local';
  const zoned = zone === 'local' || /[+Z]/.test(text) || text.lastIndexOf('-') > 10;
  return platform.parseDate(zoned ? text : text + zone);
}

/** The ORM's parser gives back the text that it cannot read, such as a date without a time. */
const toDate = (parsed: unknown): Date =>
  parsed instanceof Date ? parsed : new Date(parsed as string);
