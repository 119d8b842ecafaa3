import type { EntityProperty } from '@mikro-orm/core';
import type { QueryBuilder } from '@mikro-orm/postgresql';
import { beforeBuildingSql } from './builder-internals.ts';

export type Condition = Record<PropertyKey, unknown>;
/** A field's name, or the symbol that stands for an `sql` fragment. */
export type ConditionKey = string | symbol;
export type ConditionSql = { sql: string; params: unknown[] };
/** Has MikroORM write `{ [key]: condition }` in its usual way. */
export type WriteField = (key: ConditionKey, condition: unknown) => ConditionSql;

/** The parts of MikroORM's own condition writing that hooks can use. */
export interface OrmConditions {
  /** The property that a key such as `name` or `k.name` refers to. */
  propertyAt(key: string): EntityProperty | undefined;
  /** Writes operators for one field of the elements of a JSON array. `left` is the field's SQL. */
  writeElement(left: string, operators: Condition): ConditionSql;
}

/** Takes over the writing of one builder's conditions. */
export interface ConditionHooks {
  /** Sees each whole condition, and each one in `$and`, `$or` or `$not`, before it is written. */
  checkCondition(condition: unknown): void;
  /** Writes `{ [key]: condition }`, in `where`, `having`, a join or `on conflict`. */
  writeField(key: ConditionKey, condition: unknown, writeByOrm: WriteField): ConditionSql;
  /** Like `OrmConditions.writeElement`. Returns undefined to leave the operators to MikroORM. */
  writeElement(left: string, operators: Condition): ConditionSql | undefined;
}

/** MikroORM's `QueryBuilderHelper`, with the private methods that write every comparison. */
interface Helper {
  splitField(key: string): [alias: string, field: string];
  getProperty(field: string, alias: string): EntityProperty | undefined;
  _appendQueryCondition: (type: unknown, condition: unknown, operator?: string) => ConditionSql;
  appendQuerySubCondition: (type: unknown, condition: Condition, key: ConditionKey) => ConditionSql;
  buildEmbeddedArrayOperatorCondition: (left: string, ops: Condition, params: unknown[]) => string;
}

/** A builder may be turned into SQL more than once, and its helper must be patched only once. */
const patched = new WeakSet<object>();

/** Makes the builder write its conditions through the hooks that `createHooks` returns. */
export function installConditionHooks(
  builder: QueryBuilder<object>,
  createHooks: (orm: OrmConditions) => ConditionHooks,
): void {
  // The helper cannot be patched sooner, because `from()` gives the builder a new one.
  beforeBuildingSql(builder, () => {
    if (patched.has(builder.helper)) return;
    patched.add(builder.helper);
    patch(builder.helper as unknown as Helper, createHooks);
  });
}

function patch(helper: Helper, createHooks: (orm: OrmConditions) => ConditionHooks): void {
  const writeCondition = helper._appendQueryCondition.bind(helper);
  const writeField = helper.appendQuerySubCondition.bind(helper);
  const writeElement = helper.buildEmbeddedArrayOperatorCondition.bind(helper);
  const hooks = createHooks({
    propertyAt(key) {
      const [alias, field] = helper.splitField(key);
      return helper.getProperty(field, alias);
    },
    writeElement(left, operators) {
      const params: unknown[] = [];
      const sql = writeElement(left, operators, params);
      return { sql, params };
    },
  });

  helper._appendQueryCondition = (type, condition, operator) => {
    hooks.checkCondition(condition);
    return writeCondition(type, condition, operator);
  };
  helper.appendQuerySubCondition = (type, condition, key) =>
    hooks.writeField(key, condition[key], (left, each) => writeField(type, { [left]: each }, left));
  helper.buildEmbeddedArrayOperatorCondition = (left, operators, params) => {
    const written = hooks.writeElement(left, operators);
    if (!written) return writeElement(left, operators, params);
    params.push(...written.params);
    return written.sql;
  };
}
