import {
  ARRAY_OPERATORS,
  ArrayType,
  JSON_KEY_OPERATORS,
  QueryHelper,
  QueryOperator,
  type EntityProperty,
  type Platform,
} from '@mikro-orm/core';
import { convertNull, Literals, refuseSql, withIds, type Place } from './literals.ts';
import { fill, isRecord, placeholdersIn, refuseValue } from './placeholder.ts';
import type { Params, Slot } from './template.ts';

/** The left side of a comparison. */
export interface Subject {
  /** Its type converts the parameters. An `sql` key and a path into JSON have none. */
  readonly property?: EntityProperty | undefined;
  readonly place: Place;
  readonly isJsonPath?: boolean;
}

type Convert = (value: unknown) => unknown;

/** The right side of one comparison: a placeholder, or a JSON document that holds some. */
export class Comparison {
  readonly #subject: Subject;
  readonly #operand: unknown;
  readonly #platform: Platform;
  readonly #name: string;
  readonly #literals: Literals;

  constructor(subject: Subject, operand: unknown, platform: Platform) {
    this.#subject = subject;
    this.#operand = operand;
    this.#platform = platform;
    this.#name = placeholdersIn(operand)
      .map(({ name }) => name)
      .join('" or "');
    this.#literals = new Literals(this.#name, subject.place, platform);
  }

  /** The SQL that follows the subject. There is no operator in `{ property: parameter }`. */
  slot(operator: string | undefined): Slot {
    const compare = this.#comparer(operator);
    return (params, values) => compare(this.#read(params), values);
  }

  /** The value alone, for a place where the ORM writes the operator. */
  valueSlot(operator: string): Slot {
    const convert = this.#conversion(operator);
    return (params, values) => this.#literals.one(convert(this.#read(params)), values);
  }

  #read(params: Params): unknown {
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
          return value === null ? 'is not null' : `!= ${this.#literals.one(value, values)}`;
        };
      default: {
        const sign = operator === '$re' ? '~' : QueryOperator[operator as '$gt'];
        return (given, values) => `${sign} ${this.#literals.one(convert(given), values)}`;
      }
    }
  }

  /** As in the ORM, a list means `$in`. Any other value means `$eq`. */
  #shorthand(): (given: unknown, values: unknown[]) => string {
    const { property, isJsonPath } = this.#subject;
    const convert = this.#conversion(undefined);
    const convertWhole = this.#conversion('$eq');
    const holdsArrays = property?.customType instanceof ArrayType;
    return (given, values) => {
      if (Array.isArray(given)) {
        // The ORM fails on `$in` for an array column, unless the list is empty.
        if (holdsArrays && given.length > 0) return this.#equal(given, convertWhole, values);
        return this.#inList('$in', given, convert, values);
      }
      if (isJsonPath && isRecord(given)) {
        refuseValue(this.#name, 'is an object. Write the whole JSON path in the query');
      }
      return this.#equal(given, convert, values);
    };
  }

  /** Unlike the ORM, it never reads a null parameter as `is null`. The manual promises that. */
  #equal(given: unknown, convert: Convert, values: unknown[]): string {
    if (given === null) return `= ${this.#literals.one(null, values)}`;
    const value = convert(given);
    if (value === null) return 'is null';
    if (this.#subject.property?.targetMeta && isRecord(value)) {
      refuseValue(this.#name, 'is a plain object. Pass an id, an entity or a reference');
    }
    return `= ${this.#literals.one(value, values)}`;
  }

  #inList(operator: string, given: unknown, convert: Convert, values: unknown[]): string {
    const quantifier = operator === '$in' ? '= any' : '!= all';
    if (given === null) return `${quantifier}(${this.#literals.one(null, values)})`;
    if (!Array.isArray(given)) refuseValue(this.#name, `must be an array, as ${operator} takes it`);
    if (this.#subject.place !== 'array') {
      return `${quantifier}(${this.#literals.list(convert(given) as unknown[], values)})`;
    }
    // PostgreSQL has no array of arrays, so `any` cannot be used here.
    if (given.length > 0) refuseValue(this.#name, `cannot be used with ${operator} on an array`);
    // A test for null is never null itself, so these are always false and always true.
    return operator === '$in' ? 'is null is null' : 'is null is not null';
  }

  /** What the ORM does to a value before it writes it as a literal. */
  #conversion(operator: string | undefined): Convert {
    const { property, isJsonPath } = this.#subject;
    const platform = this.#platform;
    const takesWholeList = ARRAY_OPERATORS.includes(operator ?? '');
    if (isJsonPath && takesWholeList) {
      return (value) => (Array.isArray(value) ? JSON.stringify(value) : value);
    }
    const type = property?.customType;
    if (!type) return (value) => value;

    const convertsItems = !takesWholeList && !JSON_KEY_OPERATORS.includes(operator ?? '');
    const byOrm: Convert = (value) =>
      QueryHelper.processCustomType(property, value as never, platform, operator, true);
    const convert: Convert = (value) => {
      if (value === null) return convertNull(byOrm);
      if (convertsItems && Array.isArray(value)) return value.map(convert);
      if (!isRecord(value)) return byOrm(value);
      // The ORM would search a plain object for operators, which a parameter must never bring.
      return type.convertToDatabaseValue(value, platform, { fromQuery: true, mode: 'query' });
    };
    return convert;
  }
}
