import {
  DecimalType,
  DoubleType,
  FloatType,
  isRaw,
  raw,
  type EntityProperty,
  type Platform,
  type RawQueryFragment,
} from '@mikro-orm/core';
import { isRecord } from './placeholder.ts';
import { refuseValue } from './refusals.ts';
import { addValue } from './sql-template.ts';

/**
 * The kind of SQL type that a value is compared with or stored in. `expression` is SQL whose type
 * the entities do not state. `argument` is the input of a custom type's
 * `convertToDatabaseValueSQL`.
 */
export type SqlTypeKind =
  'integer' | 'decimal' | 'float' | 'bytes' | 'array' | 'other' | 'expression' | 'argument';

const INT4_LIMIT = 2 ** 31;

export function typeKindOf(property: EntityProperty | undefined, platform: Platform): SqlTypeKind {
  const column = property?.columnTypes?.[0];
  if (!property || !column) return 'expression';
  // A property of an object embeddable is read from JSON, as text or as a float8.
  if (property.fieldNameRaw) return 'other';
  if (column.endsWith('[]')) return 'array';
  if (column === 'bytea') return 'bytes';
  const type = platform.getMappedType(column);
  if (platform.isNumericColumn(type)) return 'integer';
  if (type instanceof DecimalType) return 'decimal';
  return type instanceof FloatType || type instanceof DoubleType ? 'float' : 'other';
}

/** Refuses an `sql` fragment as a parameter. Only the query and custom types may supply SQL. */
export function refuseSql(name: string, given: unknown): void {
  if (isRaw(given)) refuseValue(name, 'is an sql fragment. Write SQL in the query itself');
  if (Array.isArray(given)) for (const item of given) refuseSql(name, item);
}

/**
 * Passes `null` to a custom type as MikroORM does, since the type may store it as another value.
 */
export function convertNull(convert: (value: unknown) => unknown): unknown {
  try {
    return convert(null);
  } catch {
    // Ignored: a type that throws on null does not convert it, so null is sent as it is.
    return null;
  }
}

/** Formats dates as MikroORM does, also in arrays. `pg` would use the process's time zone. */
export function formatDates(name: string, value: unknown, platform: Platform): unknown {
  if (typeof value !== 'object') return value;
  if (Array.isArray(value)) return value.map((item) => formatDates(name, item, platform));
  if (!(value instanceof Date)) return value;
  if (Number.isNaN(value.getTime())) refuseValue(name, 'is an invalid date');
  return platform.escape(value).slice(1, -1);
}

/**
 * Encodes the values of one parameter so that PostgreSQL treats them like MikroORM's inlined ones.
 *
 * PostgreSQL infers the type of a parameter from its context, as it does for a quoted literal. But
 * a number in the text has a type of its own: `1.5` can be compared with an integer, and `0.1` is
 * not equal to a `real` of 0.1. So a number is sent with a cast to the type of its literal.
 */
export class ValueEncoder {
  readonly #name: string;
  readonly #typeKind: SqlTypeKind;
  readonly #platform: Platform;

  constructor(name: string, typeKind: SqlTypeKind, platform: Platform) {
    this.#name = name;
    this.#typeKind = typeKind;
    this.#platform = platform;
  }

  /** Appends the value to `values`, and returns the SQL that stands for it. */
  one(value: unknown, values: unknown[]): string {
    if (isRaw(value)) return this.#fragment(value as RawQueryFragment, values);
    const reference = addValue(values, this.#encode(value));
    const type = typeof value === 'number' ? this.#typeOfNumber(value) : undefined;
    return type ? `${reference}::${type}` : reference;
  }

  /**
   * Like `one`, for the items of `$in`. They are sent as one array, so any length has the same SQL.
   */
  list(items: unknown[], values: unknown[]): string {
    if (items.some(Array.isArray)) refuseValue(this.#name, 'has a list inside its list');
    const reference = addValue(
      values,
      items.map((item) => this.#encode(item)),
    );
    const type = this.#typeOfList(items);
    return type ? `${reference}::${type}[]` : reference;
  }

  /** Encodes the `sql` fragment that a custom type returned. Its strings become parameters. */
  #fragment({ sql, params }: RawQueryFragment, values: unknown[]): string {
    const sent = params.map((param) =>
      typeof param === 'string' ? raw(addValue(values, param)) : param,
    );
    return this.#platform.formatQuery(sql, sent);
  }

  #encode(value: unknown): unknown {
    if (value === null || value === undefined) return null;
    if (typeof value === 'function' || typeof value === 'symbol') return this.#refuseType();
    if (typeof value !== 'object') return value;
    if (value instanceof Date) return formatDates(this.#name, value, this.#platform);
    if (Array.isArray(value)) return this.#encodeArray(value);
    if (Buffer.isBuffer(value) && this.#typeKind === 'other') return `\\x${value.toString('hex')}`;
    if (isRecord(value)) return JSON.stringify(value);
    if (ArrayBuffer.isView(value) || 'toPostgres' in value) return value;
    if (value instanceof RegExp) {
      refuseValue(this.#name, 'is a RegExp. Write $re in the query, and pass the pattern as text');
    }
    return this.#refuseType();
  }

  #encodeArray(items: unknown[]): unknown {
    const typeKind = this.#typeKind;
    if (typeKind === 'array' || typeKind === 'expression' || typeKind === 'argument') {
      return formatDates(this.#name, items, this.#platform);
    }
    return refuseValue(this.#name, 'is a list where one value is needed');
  }

  #refuseType(): never {
    return refuseValue(this.#name, 'has a type that cannot be sent. Convert it before the call');
  }

  #typeOfNumber(value: number): string | undefined {
    switch (this.#typeKind) {
      case 'integer':
      case 'argument':
        return literalType(value);
      case 'decimal':
      case 'float':
        return 'numeric';
      case 'expression':
        // The expression may be text, and text cannot be compared with a number that has a cast.
        return literalType(value) === 'int4' ? undefined : literalType(value);
      default:
        return undefined;
    }
  }

  #typeOfList(items: unknown[]): string | undefined {
    // PostgreSQL reads `in (x)` as `= x`, but rounds a longer list to the column's precision.
    if (this.#typeKind === 'float' && items.length !== 1) return undefined;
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
