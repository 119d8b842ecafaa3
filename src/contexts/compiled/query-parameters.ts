import { ValidationError, type Platform } from '@mikro-orm/core';
import type { QueryBuilder } from '@mikro-orm/postgresql';
import {
  propertiesOf,
  rowsToWrite,
  wrapMethod,
  type BuilderMethod,
} from '../orm/builder-internals.ts';
import { installConditionHooks } from '../orm/condition-hooks.ts';
import { ConditionWriter } from './condition-writer.ts';
import { isRecord, keyFor, Placeholder, placeholdersIn, readParameter } from './placeholder.ts';
import { refuseEmbeddable, refuseValue } from './refusals.ts';
import { splitRow, type RowData, type SplitRow } from './split-row.ts';
import { addValue, SqlTemplate, type RenderStatement } from './sql-template.ts';
import { formatDates } from './value-encoder.ts';

/** The named parameters of one compiled query. */
export class QueryParameters {
  /** What the query's callback gets as its parameters. Reading any name gives a placeholder. */
  readonly placeholders: object;
  readonly #platform: Platform;
  readonly #template = new SqlTemplate();
  /** The name of each placeholder that was handed out, by its marker. */
  readonly #names = new Map<string, string>();

  constructor(platform: Platform) {
    this.#platform = platform;
    this.placeholders = new Proxy({}, { get: (_, name) => this.#placeholder(String(name)) });
  }

  /**
   * Hooks into a new builder, so that each parameter is converted like the property that it is
   * compared with or stored in.
   */
  watch(builder: QueryBuilder<object>): void {
    installConditionHooks(
      builder,
      (orm) => new ConditionWriter(orm, this.#template, this.#platform),
    );
    wrapMethod(builder, 'where', (where) => this.#wrapWhere(where));
    wrapMethod(builder, 'insert', (insert) => (data) => this.#write(builder, insert, data));
    wrapMethod(builder, 'update', (update) => (data) => this.#write(builder, update, data));
    wrapMethod(builder, 'merge', (merge) => (data) => {
      if (!isRecord(data)) return merge(data);
      const { rest, columns } = this.#split(builder, data);
      return merge({ ...rest, ...columns });
    });
  }

  /** Takes the query's finished SQL, which still contains the markers. */
  compile(sql: string): RenderStatement {
    return this.#template.compile(this.#refuseArraysInsideIn(sql));
  }

  #wrapWhere(where: BuilderMethod): BuilderMethod {
    return (condition, ...rest) => {
      try {
        return where(spellOutSizes(condition), ...rest);
      } catch (error) {
        // If the error quotes a placeholder's key, MikroORM took the placeholder for an embeddable
        // and looked for that key among its properties.
        if (!(error instanceof ValidationError)) throw error;
        const names = placeholdersIn(condition).map(({ name }) => name);
        const name = names.find((each) => error.message.includes(`'${keyFor(each)}'`));
        if (name === undefined) throw error;
        return refuseEmbeddable(name);
      }
    };
  }

  /** Calls `insert` or `update` with the constant values, then adds the columns with parameters. */
  #write(builder: QueryBuilder<object>, write: BuilderMethod, data: unknown): unknown {
    const rows: unknown[] = [data].flat();
    if (!rows.every(isRecord)) return write(data);
    const split = rows.map((row) => this.#split(builder, row));
    const rest = split.map((row) => row.rest);
    const result = write(Array.isArray(data) ? rest : rest[0]);
    for (const [index, row] of rowsToWrite(builder).entries()) {
      Object.assign(row, split[index]?.columns);
    }
    return result;
  }

  #split(builder: QueryBuilder<object>, data: RowData): SplitRow {
    return splitRow(data, propertiesOf(builder), this.#template, this.#platform);
  }

  /**
   * For `in (?)`, MikroORM writes out the items of an array. A parameter there would be compared as
   * one value and silently match nothing, so a call that passes an array is refused.
   */
  #refuseArraysInsideIn(sql: string): string {
    return sql.replace(/(?<=\bin\s*\(\s*)\0\d+\0(?=\s*\))/gi, (marker) => {
      const name = this.#names.get(marker);
      if (name === undefined) return marker;
      const check = this.#template.marker((params) => {
        if (!Array.isArray(params?.[name])) return '';
        return refuseValue(name, 'is a list inside "in (…)". Write "= any(…)" or use $in');
      });
      return check + marker;
    });
  }

  /**
   * The placeholder's own marker sends the value without a property's conversion. It reaches the
   * SQL only where there is no property: in an `sql` fragment, as a limit or as an offset.
   */
  #placeholder(name: string): Placeholder {
    const marker = this.#template.marker((params, values) =>
      addValue(values, formatDates(name, readParameter(params, name), this.#platform)),
    );
    this.#names.set(marker, name);
    return new Placeholder(name, marker);
  }
}

/**
 * Rewrites `$size: placeholder` as `$size: { $eq: placeholder }`, because MikroORM reads any
 * `$size` that is not a number as an object of operators.
 */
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
