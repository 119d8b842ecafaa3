import { ARRAY_OPERATORS } from '@mikro-orm/core';
import { fill, isRecord } from './placeholder.ts';
import type { Params, Template } from './template.ts';

/** The ORM reads JSON as text, and casts it by the type of the value that it is compared with. */
const CASTS: Record<string, string | undefined> = {
  number: '::float8',
  bigint: '::int8',
  boolean: '::bool',
};

const NAME = `"[^"]+"`;
const KEY = `(?: E)?'(?:[^']|'')*'`;
/** How the ORM writes a path into JSON that it has not cast, such as `"n"."a"->'b'->>'c'`. */
const PATH = new RegExp(`^((?:${NAME}\\.)?${NAME}(?:->${KEY})*)->>(${KEY})$`);

const CAST = /^\((.*)\)::\w+$/s;

/** Whether the ORM wrote this for a path into JSON, with or without a cast. */
export const isJsonPath = (sql: string): boolean => PATH.test(sql.replace(CAST, '$1'));

/** The path as the ORM would write it if it could see the parameters in `condition`. */
export function typedPath(sql: string, condition: unknown, template: Template): string {
  const match = PATH.exec(sql);
  // The first operand is a constant, and the ORM has cast the path for it.
  if (!match) return sql;
  const [, parent, key] = match;
  const operators = isRecord(condition) ? Object.keys(condition) : [];
  const operands = isRecord(condition) ? Object.values(condition) : [condition];
  const mayTakeLists = isRecord(condition) && operators.every((op) => ARRAY_OPERATORS.includes(op));
  const comparesJson = (params: Params): boolean =>
    mayTakeLists && operands.every((operand) => isList(operand, params));

  const arrow = template.mark((params) => (comparesJson(params) ? '->' : '->>'));
  const cast = template.mark((params) => {
    if (comparesJson(params)) return '';
    return castFor(fill(operands[0], params)) ?? '';
  });
  return `(${parent}${arrow}${key})${cast}`;
}

/** The same for a field inside `$elemMatch`, where any operand can decide the type. */
export function typedElement(sql: string, condition: unknown, template: Template): string {
  const operands = isRecord(condition) ? Object.values(condition) : [condition];
  const cast = template.mark((params) => {
    for (const operand of operands) {
      const value = fill(operand, params);
      // The ORM does not look for bigints inside a list here.
      if (Array.isArray(value) && typeof value[0] === 'bigint') continue;
      const found = castFor(value);
      if (found) return found;
    }
    return '';
  });
  return `(${sql})${cast}`;
}

/** The ORM has turned a constant list into JSON by now. */
function isList(operand: unknown, params: Params): boolean {
  if (typeof operand === 'string') return operand.startsWith('[');
  return Array.isArray(fill(operand, params));
}

const castFor = (value: unknown): string | undefined =>
  CASTS[typeof (Array.isArray(value) ? value[0] : value)];
