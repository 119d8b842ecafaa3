import { ValidationError, type Platform } from '@mikro-orm/core';
import type { QueryBuilder } from '@mikro-orm/postgresql';
import { Conditions, refuseEmbeddable } from './conditions.ts';
import { splitData } from './data.ts';
import { formatDates } from './literals.ts';
import {
  isRecord,
  keyFor,
  Placeholder,
  placeholdersIn,
  readParameter,
  refuseValue,
} from './placeholder.ts';
import { Template, type Bind } from './template.ts';

type Data = Record<string, unknown>;
type Method = (first: unknown, ...rest: unknown[]) => unknown;

/** The named parameters of one compiled query. */
export class Parameters {
  /** Has a placeholder under every name. */
  readonly placeholders: object;
  readonly #platform: Platform;
  readonly #template = new Template();
  /** The name of each placeholder that was handed out, by its mark. */
  readonly #names = new Map<string, string>();
  readonly #typedHelpers = new WeakSet<object>();

  constructor(platform: Platform) {
    this.#platform = platform;
    this.placeholders = new Proxy({}, { get: (_, name) => this.#placeholder(String(name)) });
  }

  /** Makes a new builder type each placeholder by what it is compared with or stored in. */
  watch(builder: QueryBuilder<object>): void {
    const wrap = (name: string, wrapper: (original: Method) => Method): void => {
      const original = Reflect.get(builder, name) as Method;
      Reflect.set(builder, name, wrapper(original.bind(builder)));
    };
    wrap('getNativeQuery', (getNativeQuery) => (flag) => {
      // No sooner than this, because `from()` gives the builder a new helper.
      this.#typeConditions(builder);
      return getNativeQuery(flag);
    });
    wrap('where', (where) => this.#where(where));
    wrap('insert', (insert) => (data) => this.#store(builder, insert, data));
    wrap('update', (update) => (data) => this.#store(builder, update, data));
    wrap('merge', (merge) => (data) => {
      if (!isRecord(data)) return merge(data);
      const { rest, columns } = this.#split(builder, data);
      return merge({ ...rest, ...columns });
    });
  }

  /** Takes the finished SQL, with the marks of its slots. */
  compile(sql: string): Bind {
    return this.#template.compile(this.#guardLists(sql));
  }

  #typeConditions(builder: QueryBuilder<object>): void {
    if (this.#typedHelpers.has(builder.helper)) return;
    this.#typedHelpers.add(builder.helper);
    new Conditions(builder, this.#template, this.#platform).install();
  }

  #where(where: Method): Method {
    return (condition, ...rest) => {
      try {
        return where(spellOutSizes(condition), ...rest);
      } catch (error) {
        // The ORM has looked for a placeholder's key among the properties of an embeddable.
        if (!(error instanceof ValidationError)) throw error;
        const names = placeholdersIn(condition).map(({ name }) => name);
        const name = names.find((each) => error.message.includes(`'${keyFor(each)}'`));
        if (name === undefined) throw error;
        return refuseEmbeddable(name);
      }
    };
  }

  #store(builder: QueryBuilder<object>, store: Method, data: unknown): unknown {
    const rows: unknown[] = [data].flat();
    if (!rows.every(isRecord)) return store(data);
    const split = rows.map((row) => this.#split(builder, row));
    const rest = split.map((row) => row.rest);
    const result = store(Array.isArray(data) ? rest : rest[0]);
    const stored = [builder.state.data].flat() as Data[];
    for (const [index, row] of stored.entries()) Object.assign(row, split[index]?.columns);
    return result;
  }

  #split(builder: QueryBuilder<object>, data: Data): ReturnType<typeof splitData> {
    return splitData(data, builder.mainAlias.meta.properties, this.#template, this.#platform);
  }

  /** The ORM spreads a list over `in (?)`. As one parameter it would be compared as one value. */
  #guardLists(sql: string): string {
    return sql.replace(/(?<=\bin\s*\(\s*)\0\d+\0(?=\s*\))/gi, (mark) => {
      const name = this.#names.get(mark);
      if (name === undefined) return mark;
      const guard = this.#template.mark((params) => {
        if (!Array.isArray(params?.[name])) return '';
        return refuseValue(name, 'is a list inside "in (…)". Write "= any(…)" or use $in');
      });
      return guard + mark;
    });
  }

  /** Its own slot serves where no property gives it a type: in `sql`, as a limit or as an offset. */
  #placeholder(name: string): Placeholder {
    const mark = this.#template.mark((params, values) => {
      const value = formatDates(name, readParameter(params, name), this.#platform);
      return `$${values.push(value)}`;
    });
    this.#names.set(mark, name);
    return new Placeholder(name, mark);
  }
}

/** The ORM reads `$size` as a set of operators unless it is a number, so it is given one. */
function spellOutSizes(node: unknown): unknown {
  if (Array.isArray(node)) return node.map(spellOutSizes);
  if (!isRecord(node)) return node;
  const copy = { ...node };
  for (const [key, value] of Object.entries(node)) {
    const isSize = key === '$size' && value instanceof Placeholder;
    copy[key] = isSize ? { $eq: value } : spellOutSizes(value);
  }
  return copy;
}
