import {
  DecimalType,
  DoubleType,
  FloatType,
  isRaw,
  QueryHelper,
  raw,
  type EntityProperty,
  type Platform,
  type RawQueryFragment,
} from '@mikro-orm/core';
import { isRecord, refuseValue } from './placeholder.ts';

/**
 * The SQL type that a value meets. `expression` has a type that the entities do not state, and
 * `argument` is the input of a custom type's SQL.
 */
export type Place =
  'integer' | 'decimal' | 'float' | 'bytes' | 'array' | 'other' | 'expression' | 'argument';

const INT4_LIMIT = 2 ** 31;

export function placeOf(property: EntityProperty | undefined, platform: Platform): Place {
  const column = property?.columnTypes?.[0];
  if (!property || !column) return 'expression';
  // A part of an object embeddable is read from JSON, as text or as a float8.
  if (property.fieldNameRaw) return 'other';
  if (column.endsWith('[]')) return 'array';
  if (column === 'bytea') return 'bytes';
  const type = platform.getMappedType(column);
  if (platform.isNumericColumn(type)) return 'integer';
  if (type instanceof DecimalType) return 'decimal';
  return type instanceof FloatType || type instanceof DoubleType ? 'float' : 'other';
}

/** A parameter is a value. Only the query and a custom type may bring SQL. */
export function refuseSql(name: string, given: unknown): void {
  if (isRaw(given)) refuseValue(name, 'is an sql fragment. Write SQL in the query itself');
  if (Array.isArray(given)) for (const item of given) refuseSql(name, item);
}

/** Turns entities and references into their ids, at any depth. */
export const withIds = (value: unknown): unknown =>
  typeof value === 'object' ? QueryHelper.processParams(value) : value;

/** The ORM gives `null` to a custom type, which may store it as something else, or may throw. */
export function convertNull(convert: (value: unknown) => unknown): unknown {
  try {
    return convert(null);
  } catch {
    // Ignored: a type that does not expect null has no other form for it.
    return null;
  }
}

/** As the ORM writes dates, also in lists: `pg` would use the time zone of the process. */
export function formatDates(name: string, value: unknown, platform: Platform): unknown {
  if (typeof value !== 'object') return value;
  if (Array.isArray(value)) return value.map((item) => formatDates(name, item, platform));
  if (!(value instanceof Date)) return value;
  if (Number.isNaN(value.getTime())) refuseValue(name, 'is an invalid date');
  return platform.escape(value).slice(1, -1);
}

/**
 * Sends the values of one parameter so that PostgreSQL reads them as it reads the ORM's literals.
 * A quoted literal and a parameter both take the type that their place asks for. A number does
 * not: `1.5` can be compared with an integer, and `0.1` is not equal to a `real` of 0.1.
 */
export class Literals {
  readonly #name: string;
  readonly #place: Place;
  readonly #platform: Platform;

  constructor(name: string, place: Place, platform: Platform) {
    this.#name = name;
    this.#place = place;
    this.#platform = platform;
  }

  /** Appends the value to `values`, and returns the SQL that stands for it. */
  one(value: unknown, values: unknown[]): string {
    if (isRaw(value)) return this.#fragment(value as RawQueryFragment, values);
    const position = values.push(this.#encode(value));
    const type = typeof value === 'number' ? this.#typeOfNumber(value) : undefined;
    return type ? `$${position}::${type}` : `$${position}`;
  }

  /** The same for the items of `in (…)`. They are one array, so that any length fits. */
  list(items: unknown[], values: unknown[]): string {
    if (items.some(Array.isArray)) refuseValue(this.#name, 'has a list inside its list');
    const position = values.push(items.map((item) => this.#encode(item)));
    const type = this.#typeOfList(items);
    return type ? `$${position}::${type}[]` : `$${position}`;
  }

  /** A custom type may convert a value to SQL with values of its own. */
  #fragment({ sql, params }: RawQueryFragment, values: unknown[]): string {
    const sent = params.map((param) =>
      typeof param === 'string' ? raw(`$${values.push(param)}`) : param,
    );
    return this.#platform.formatQuery(sql, sent);
  }

  #encode(value: unknown): unknown {
    if (value === null || value === undefined) return null;
    if (typeof value === 'function' || typeof value === 'symbol') return this.#refuseType();
    if (typeof value !== 'object') return value;
    if (value instanceof Date) return formatDates(this.#name, value, this.#platform);
    if (Array.isArray(value)) return this.#encodeArray(value);
    if (Buffer.isBuffer(value) && this.#place === 'other') return `\\x${value.toString('hex')}`;
    if (isRecord(value)) return JSON.stringify(value);
    if (ArrayBuffer.isView(value) || 'toPostgres' in value) return value;
    if (value instanceof RegExp) {
      refuseValue(this.#name, 'is a RegExp. Write $re in the query, and pass the pattern as text');
    }
    return this.#refuseType();
  }

  #encodeArray(items: unknown[]): unknown {
    const place = this.#place;
    if (place === 'array' || place === 'expression' || place === 'argument') {
      return formatDates(this.#name, items, this.#platform);
    }
    return refuseValue(this.#name, 'is a list where one value is needed');
  }

  #refuseType(): never {
    return refuseValue(this.#name, 'has a type that cannot be sent. Convert it before the call');
  }

  #typeOfNumber(value: number): string | undefined {
    switch (this.#place) {
      case 'integer':
      case 'argument':
        return literalType(value);
      case 'decimal':
      case 'float':
        return 'numeric';
      case 'expression':
        // The expression may be text, which no number can be compared with once it has a type.
        return literalType(value) === 'int4' ? undefined : literalType(value);
      default:
        return undefined;
    }
  }

  #typeOfList(items: unknown[]): string | undefined {
    // PostgreSQL reads `in (x)` as `= x`, but rounds a longer list to the column's precision.
    if (this.#place === 'float' && items.length !== 1) return undefined;
    let widest = items.length === 0 ? this.#typeOfNumber(0) : undefined;
    for (const item of items) {
      const type = typeof item === 'number' ? this.#typeOfNumber(item) : undefined;
      if (type === 'numeric') return type;
      if (widest !== 'int8') widest = type ?? widest;
    }
    return widest;
  }
}

/** The type that PostgreSQL gives to a number in the text of a statement. */
function literalType(value: number): string {
  if (!Number.isSafeInteger(value)) return 'numeric';
  return Math.abs(value) < INT4_LIMIT ? 'int4' : 'int8';
}
