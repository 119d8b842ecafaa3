import { raw, ReferenceKind, UuidType, type EntityProperty, type Platform } from '@mikro-orm/core';
import { QueryType, type QueryBuilder } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../errors.ts';
import type { Row } from '../postgres/statement.ts';

/** Puts one property of a row into the form that the ORM would give. */
type Reader = (row: Row) => void;

const refuse = (what: string): never => {
  throw new LeaseholdError('CONFIG_INVALID', `A compiled query gives flat rows, so ${what}.`);
};

/**
 * Makes PostgreSQL name each column after its property, so that rows need no copying, and returns
 * the readers of those that need converting. `*` is spelled out, which leaves out the tenant column
 * and keeps the statement valid when a migration adds another.
 */
export function nameColumns(builder: QueryBuilder<object>, platform: Platform): Reader[] {
  const { state, helper, type } = builder;
  if (state.joinedProps.size > 0) refuse('use join() and select() in place of joinAndSelect()');
  if (state.unionQuery || type === QueryType.COUNT) return [];
  if (!state.type) builder.select('*');
  const readers: Reader[] = [];

  const column = (alias: string, property: EntityProperty, name: string): unknown => {
    const inline = property.kind === ReferenceKind.EMBEDDED;
    if (inline || property.fieldNames.length > 1) {
      refuse(`select the parts of ${property.name} one by one, each with "as"`);
    }
    const convert = conversionOf(property, platform);
    if (convert) readers.push((row) => row[name] === null || (row[name] = convert(row[name])));
    const path = property.embeddedPath?.join('.') ?? property.name;
    const source: unknown = helper.mapper(`${alias}.${path}`, type, undefined, null);
    return raw(typeof source === 'string' ? '?? as ??' : '? as ??', [source, name]);
  };

  const expand = (field: unknown): unknown[] => {
    if (typeof field !== 'string') return [field];
    const [path = '', name] = field.split(/\s+as\s+/i);
    const [alias, key] = helper.splitField(path as never) as [string, string];
    const source = state.aliases[alias];
    if (source?.subQuery || source?.rawTableName) return [field];
    if (key === '*' && source) {
      return source.meta.props.filter(isLoaded).map((each) => column(alias, each, each.name));
    }
    const property = helper.getProperty(key, alias);
    return [property ? column(alias, property, name ?? property.name) : field];
  };

  const list = type === QueryType.SELECT ? 'fields' : 'returning';
  state[list] = state[list]?.flatMap(expand) as never;
  return readers;
}

function isLoaded(property: EntityProperty): boolean {
  const { kind, lazy, embedded, persist, formula, owner } = property;
  if (lazy || embedded || (persist === false && !formula)) return false;
  if (kind === ReferenceKind.ONE_TO_ONE) return owner;
  return kind !== ReferenceKind.ONE_TO_MANY && kind !== ReferenceKind.MANY_TO_MANY;
}

function conversionOf(
  property: EntityProperty,
  platform: Platform,
): ((value: unknown) => unknown) | undefined {
  const type = property.customType;
  const isDate = property.runtimeType === 'Date' && !platform.isNumericProperty(property);
  const parse = (value: unknown): unknown => (isDate ? parseDate(String(value), platform) : value);
  if (!type || type.constructor === UuidType) return isDate ? parse : undefined;
  return (value): unknown => type.convertToJSValue(parse(value), platform);
}

/** A timestamp without a zone is in the ORM's, not in that of the process. */
function parseDate(text: string, platform: Platform): Date {
  const zone = platform.getTimezone() ?? 'local';
  const zoned = zone === 'local' || text.includes('+') || text.lastIndexOf('-') > 10;
  return platform.parseDate(zoned ? text : text + zone);
}
