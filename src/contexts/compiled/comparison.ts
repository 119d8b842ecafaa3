import {
  ARRAY_OPERATORS,
  ArrayType,
  JSON_KEY_OPERATORS,
  QueryOperator,
  type EntityProperty,
  type Platform,
} from '@mikro-orm/core';
import { listsMatchNull } from '../orm/lists-match-null.ts';
import { convertOperand, withIds } from '../orm/value-conversions.ts';
import { fill, isRecord, placeholdersIn } from './placeholder.ts';
import { refuseValue } from './refusals.ts';
import type { DynamicSql, ParamValues } from './sql-template.ts';
import { convertNull, refuseSql, ValueEncoder, type SqlTypeKind } from './value-encoder.ts';

/** The left side of a comparison. */
export interface LeftSide {
  /** The property whose type converts the parameters. An `sql` key and a JSON path have none. */
  readonly property?: EntityProperty | undefined;
  readonly typeKind: SqlTypeKind;
  readonly isJsonPath?: boolean;
}

type Convert = (value: unknown) => unknown;

/** The right side of one comparison: a placeholder, or a JSON document with placeholders in it. */
export class Comparison {
  readonly #left: LeftSide;
  readonly #operand: unknown;
  readonly #platform: Platform;
  readonly #name: string;
  readonly #encoder: ValueEncoder;

  constructor(left: LeftSide, operand: unknown, platform: Platform) {
    this.#left = left;
    this.#operand = operand;
    this.#platform = platform;
    this.#name = placeholdersIn(operand)
      .map(({ name }) => name)
      .join('" or "');
    this.#encoder = new ValueEncoder(this.#name, left.typeKind, platform);
  }

  /** The SQL that follows the left side. `operator` is undefined for `{ property: parameter }`. */
  operatorAndValue(operator: string | undefined): DynamicSql {
    const compare = this.#comparer(operator);
    return (params, values) => compare(this.#read(params), values);
  }

  /** The SQL of the value alone, for operators that MikroORM writes itself. */
  valueOnly(operator: string): DynamicSql {
    const convert = this.#conversion(operator);
    return (params, values) => this.#encoder.one(convert(this.#read(params)), values);
  }

  #read(params: ParamValues): unknown {
    const given = fill(this.#operand, params);
    refuseSql(this.#name, given);
    return withIds(given);
  }

  #comparer(operator: string | undefined): (given: unknown, values: unknown[]) => string {
    if (operator === undefined) return this.#shorthand();
    const convert = this.#conversion(operator);
    switch (operator) {
      case '$in':
      case '$nin':
        return (given, values) => this.#inList(operator, given, convert, values);
      case '$eq':
        return (given, values) => this.#equal(given, convert, values);
      case '$exists':
        return (given) => (convert(given) ? 'is not null' : 'is null');
      case '$ne':
        return (given, values) => {
          const value = convert(given);
          return value === null ? 'is not null' : `!= ${this.#encoder.one(value, values)}`;
        };
      default: {
        const sign = operator === '$re' ? '~' : QueryOperator[operator as '$gt'];
        return (given, values) => `${sign} ${this.#encoder.one(convert(given), values)}`;
      }
    }
  }

  /** With no operator, an array means `$in` and any other value means `$eq`, as in MikroORM. */
  #shorthand(): (given: unknown, values: unknown[]) => string {
    const { property, isJsonPath } = this.#left;
    const convert = this.#conversion(undefined);
    const convertWhole = this.#conversion('$eq');
    const holdsArrays = property?.customType instanceof ArrayType;
    return (given, values) => {
      if (Array.isArray(given)) {
        // An array column is compared with the whole array. MikroORM would try `$in`, which fails
        // unless the array is empty.
        if (holdsArrays && given.length > 0) return this.#equal(given, convertWhole, values);
        return this.#inList('$in', given, convert, values);
      }
      if (isJsonPath && isRecord(given)) {
        refuseValue(this.#name, 'is an object. Write the whole JSON path in the query');
      }
      return this.#equal(given, convert, values);
    };
  }

  /**
   * A null parameter is equal to nothing, as the manual promises. MikroORM would write `is null`.
   */
  #equal(given: unknown, convert: Convert, values: unknown[]): string {
    if (given === null) return `= ${this.#encoder.one(null, values)}`;
    const value = convert(given);
    if (value === null) return 'is null';
    if (this.#left.property?.targetMeta && isRecord(value)) {
      refuseValue(this.#name, 'is a plain object. Pass an id, an entity or a reference');
    }
    return `= ${this.#encoder.one(value, values)}`;
  }

  #inList(operator: string, given: unknown, convert: Convert, values: unknown[]): string {
    const quantifier = operator === '$in' ? '= any' : '!= all';
    if (given === null) return `${quantifier}(${this.#encoder.one(null, values)})`;
    if (!Array.isArray(given)) refuseValue(this.#name, `must be an array for ${operator}`);
    if (this.#left.typeKind !== 'array') {
      const list = convert(given) as unknown[];
      if (!list.includes(null) || !listsMatchNull(this.#platform)) {
        return `${quantifier}(${this.#encoder.list(list, values)})`;
      }
      const others = list.filter((item) => item !== null);
      if (others.length === 0) return operator === '$in' ? 'is null' : 'is not null';
      // The comparison is null just when the left side is, which `$in` accepts and `$nin` does not.
      const outcome = operator === '$in' ? 'is not false' : 'is true';
      return `${quantifier}(${this.#encoder.list(others, values)}) ${outcome}`;
    }
    // PostgreSQL has no array of arrays, so `any` cannot be used here.
    if (given.length > 0) refuseValue(this.#name, `cannot be used with ${operator} on an array`);
    // For an empty list, `$in` is always false and `$nin` always true. So are these two, because
    // the result of `x is null` is never null.
    return operator === '$in' ? 'is null is null' : 'is null is not null';
  }

  /** Returns the conversion that MikroORM applies to a value before it inlines it. */
  #conversion(operator: string | undefined): Convert {
    const { property, isJsonPath } = this.#left;
    const platform = this.#platform;
    const takesWholeList = ARRAY_OPERATORS.includes(operator ?? '');
    if (isJsonPath && takesWholeList) {
      return (value) => (Array.isArray(value) ? JSON.stringify(value) : value);
    }
    const type = property?.customType;
    if (!type) return (value) => value;

    const convertsItems = !takesWholeList && !JSON_KEY_OPERATORS.includes(operator ?? '');
    const byOrm: Convert = (value) => convertOperand(value, property, operator, platform);
    const convert: Convert = (value) => {
      if (value === null) return convertNull(byOrm);
      if (convertsItems && Array.isArray(value)) return value.map(convert);
      if (!isRecord(value)) return byOrm(value);
      // MikroORM would look for operators in a plain object, and a parameter must never supply one.
      return type.convertToDatabaseValue(value, platform, { fromQuery: true, mode: 'query' });
    };
    return convert;
  }
}
