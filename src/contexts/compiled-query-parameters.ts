import {
  QueryHelper,
  raw,
  RawQueryFragment,
  Utils,
  type EntityProperty,
  type Platform,
} from '@mikro-orm/core';
import type { QueryBuilder } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../errors.ts';

/** Picks one parameter from what the caller gave, in the form that PostgreSQL is sent. */
export type Slot = (params: Record<string, unknown> | undefined) => unknown;

type Convert = (value: unknown) => unknown;
type Condition = Record<PropertyKey, unknown>;

const LISTS: Record<string, [operator: string, quantifier: string] | undefined> = {
  $in: ['$eq', 'any'],
  $nin: ['$ne', 'all'],
};

/** The ORM passes it through as SQL. Its mark is set off by NUL, which no valid statement holds. */
class Placeholder extends RawQueryFragment {
  readonly name: string;

  constructor(name: string, slot: number) {
    super(`\0${slot}\0`);
    this.name = name;
  }

  override [Symbol.toPrimitive](): never {
    throw new LeaseholdError(
      'CONFIG_INVALID',
      `The parameter "${this.name}" has no value while its query is compiled. Compute with it in SQL, or before the call.`,
    );
  }
}

/** The named parameters of one compiled query. */
export class Parameters {
  /** Has a placeholder under every name. */
  readonly placeholders: object;
  readonly #platform: Platform;
  readonly #slots: Slot[] = [];

  constructor(platform: Platform) {
    this.#platform = platform;
    this.placeholders = new Proxy({}, { get: (_, name) => this.#placeholder(String(name)) });
  }

  /** Gives each placeholder the conversion of the property that it is compared with or stored in. */
  typeIn(builder: QueryBuilder<object>): void {
    const { state } = builder;
    const joins = Object.values(state.joins).map(({ cond }) => cond);
    this.#typeCondition(builder, [state.cond, state.having, ...joins], undefined);
    for (const data of [state.data ?? []].flat() as Condition[]) {
      for (const [column, value] of Object.entries(data)) {
        const { customType: type } = builder.helper.getProperty(column, builder.alias) ?? {};
        if (!(value instanceof Placeholder)) continue;
        const typed = this.#placeholder(value.name, (given) => {
          if (!type) return QueryHelper.processParams(given);
          return type.convertToDatabaseValue(given, this.#platform, { mode: 'query-data' });
        });
        data[column] = raw(type?.convertToDatabaseValueSQL?.('?', this.#platform) ?? '?', [typed]);
      }
    }
  }

  /** Turns the marks into `$1`, `$2` and so on. */
  number(sql: string): { text: string; slots: Slot[] } {
    const used: string[] = [];
    const text = sql.replace(/\0(\d+)\0/g, (_, slot: string) => {
      return `$${used.indexOf(slot) + 1 || used.push(slot)}`;
    });
    return { text, slots: used.map((slot) => this.#slots[Number(slot)] as Slot) };
  }

  #typeCondition(builder: QueryBuilder<object>, node: unknown, outer?: EntityProperty): void {
    if (!Array.isArray(node) && !Utils.isPlainObject(node)) return;
    const condition = node as Condition;
    for (const key of Reflect.ownKeys(condition)) {
      const value = condition[key];
      const name = typeof key === 'string' ? key : '';
      const inherits = Array.isArray(node) || Utils.isOperator(name);
      const [alias, field] = builder.helper.splitField(name as never);
      const property = inherits ? outer : builder.helper.getProperty(field, alias);
      if (!(value instanceof Placeholder)) {
        this.#typeCondition(builder, value, property);
        continue;
      }
      const typed = this.#placeholder(value.name, this.#conversion(property, name));
      const list = LISTS[name];
      if (!list) condition[key] = typed;
      else {
        // One statement must serve lists of any length, so a list is sent as an array.
        const [operator, quantifier] = list;
        delete condition[key];
        condition[operator] = raw(`${quantifier}(?)`, [typed]);
      }
    }
  }

  #conversion(property: EntityProperty | undefined, operator: string): Convert | undefined {
    if (!property?.customType && !property?.targetMeta) return undefined;
    return (given): unknown => {
      const value: unknown = property.targetMeta ? QueryHelper.processParams(given) : given;
      const type = property.customType;
      if (!type) return value;
      // The ORM would search a plain object for operators, which a parameter must never bring.
      return Utils.isPlainObject(value)
        ? type.convertToDatabaseValue(value, this.#platform, { fromQuery: true, mode: 'query' })
        : QueryHelper.processCustomType(property, value as never, this.#platform, operator, true);
    };
  }

  #placeholder(name: string, convert?: Convert): Placeholder {
    const slot: Slot = (params) => {
      const given = params?.[name];
      if (given === undefined) {
        const message = `The compiled query needs the parameter "${name}". Pass null for no value.`;
        throw new LeaseholdError('INTERNAL', message);
      }
      const value = convert && given !== null ? convert(given) : given;
      // As the ORM writes dates: `pg` would use the local time zone.
      return value instanceof Date ? this.#platform.escape(value).slice(1, -1) : value;
    };
    return new Placeholder(name, this.#slots.push(slot) - 1);
  }
}
