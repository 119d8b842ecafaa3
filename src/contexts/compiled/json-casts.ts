import { ARRAY_OPERATORS } from '@mikro-orm/core';
import { fill, isRecord } from './placeholder.ts';
import type { ParamValues, SqlTemplate } from './sql-template.ts';

/**
 * MikroORM reads a JSON field as text, and casts it by the type of the value it is compared with.
 */
const CASTS: Record<string, string | undefined> = {
  number: '::float8',
  bigint: '::int8',
  boolean: '::bool',
};

const NAME = `"[^"]+"`;
const KEY = `(?: E)?'(?:[^']|'')*'`;
/** How MikroORM writes a JSON path without a cast, such as `"n"."a"->'b'->>'c'`. */
const PATH = new RegExp(`^((?:${NAME}\\.)?${NAME}(?:->${KEY})*)->>(${KEY})$`);

const CAST = /^\((.*)\)::\w+$/s;

/** Whether the SQL is a JSON path as MikroORM writes it, with or without a cast. */
export const isJsonPath = (sql: string): boolean => PATH.test(sql.replace(CAST, '$1'));

/** The path with the cast that MikroORM would choose if it could see the parameters' values. */
export function castPath(sql: string, condition: unknown, template: SqlTemplate): string {
  const match = PATH.exec(sql);
  // The path already has a cast, which MikroORM chose because the first operand is a constant.
  if (!match) return sql;
  const [, parent, key] = match;
  const operators = isRecord(condition) ? Object.keys(condition) : [];
  const operands = isRecord(condition) ? Object.values(condition) : [condition];
  const mayTakeLists = isRecord(condition) && operators.every((op) => ARRAY_OPERATORS.includes(op));
  const comparesJson = (params: ParamValues): boolean =>
    mayTakeLists && operands.every((operand) => isList(operand, params));

  const arrow = template.marker((params) => (comparesJson(params) ? '->' : '->>'));
  const cast = template.marker((params) => {
    if (comparesJson(params)) return '';
    return castFor(fill(operands[0], params)) ?? '';
  });
  return `(${parent}${arrow}${key})${cast}`;
}

/** Like `castPath`, for a field inside `$elemMatch`, where any operand can decide the type. */
export function castElement(sql: string, condition: unknown, template: SqlTemplate): string {
  const operands = isRecord(condition) ? Object.values(condition) : [condition];
  const cast = template.marker((params) => {
    for (const operand of operands) {
      const value = fill(operand, params);
      // MikroORM ignores an array of bigints when it chooses this cast.
      if (Array.isArray(value) && typeof value[0] === 'bigint') continue;
      const found = castFor(value);
      if (found) return found;
    }
    return '';
  });
  return `(${sql})${cast}`;
}

/** Also true for a constant array, which MikroORM has turned into JSON text by now. */
function isList(operand: unknown, params: ParamValues): boolean {
  if (typeof operand === 'string') return operand.startsWith('[');
  return Array.isArray(fill(operand, params));
}

const castFor = (value: unknown): string | undefined =>
  CASTS[typeof (Array.isArray(value) ? value[0] : value)];
