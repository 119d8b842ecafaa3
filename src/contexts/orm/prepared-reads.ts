import { raw, type Platform } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { looksLikePlainRead } from '../../postgres/classify-statement.ts';
import { codeOf, type Code } from '../../postgres/sql-lexer.ts';
import type { Statement } from '../../postgres/statement.ts';

// A statement that is longer or has more values seldom runs twice, so it is not prepared. The read
// that populates a page's collections has a value for each row of the page.
const MAX_LENGTH = 4000;
const MAX_VALUES = 64;

const INTERVAL_FIELDS = new Set(['year', 'month', 'day', 'hour', 'minute', 'second']);

const MAX_CACHED_TEXTS = 2000;

/** What may come before a number that is a parameter, other than in the list of an `in`. */
const BEFORE_A_VALUE = new Set('= < > + - * / % & | between and limit offset'.split(' '));
const MAX_INT4 = 2 ** 31 - 1;

const placeholders = (cast: string): unknown[] =>
  Array.from({ length: MAX_VALUES }, (_, index) => raw(`$${index + 1}${cast}`));

/**
 * PostgreSQL infers the type of a parameter from its context, just as it does for a quoted literal.
 * A number in the text has a type of its own, so its parameter is given that type.
 */
const PLACEHOLDERS = {
  string: placeholders(''),
  int4: placeholders('::pg_catalog.int4'),
  int8: placeholders('::pg_catalog.int8'),
  numeric: placeholders('::pg_catalog.numeric'),
};

/** Whether to prepare a read, by its text. In that text, values are `$n` parameters. */
const worthPreparing = new LRUCache<string, boolean>({ max: MAX_CACHED_TEXTS });

const lastFormatted = new LRUCache<string, { inText: readonly unknown[]; text: string }>({
  max: MAX_CACHED_TEXTS,
});

/**
 * Turns a plain read into a prepared statement, or returns undefined if it should not be one.
 * MikroORM inlines every value, so PostgreSQL would otherwise parse and plan each read again.
 */
export function preparedRead(
  platform: Platform,
  sql: string,
  params: readonly unknown[],
): Statement | undefined {
  if (!sql.startsWith('select') || sql.length > MAX_LENGTH || sql.includes('??')) return;
  if (params.length > MAX_VALUES) return;
  const values: string[] = [];
  const inText: unknown[] = [];
  for (const value of params) {
    if (typeof value === 'boolean') {
      inText.push(value);
      continue;
    }
    const type = typeOf(value);
    if (!type) return;
    inText.push(PLACEHOLDERS[type][values.length]);
    values.push(String(value));
  }
  const text = formatted(platform, sql, inText);
  let worth = worthPreparing.get(text);
  if (worth === undefined) {
    const tokens = [...codeOf(text)];
    worth = looksLikePlainRead(text) && !hasIntervalFields(tokens) && numbersAreValues(tokens);
    worthPreparing.set(text, worth);
  }
  return worth ? { text, values, prepare: true, plainRead: true } : undefined;
}

/** Formats the query, or gives the same string as last time, which is much quicker to look up. */
function formatted(platform: Platform, sql: string, inText: readonly unknown[]): string {
  const last = lastFormatted.get(sql);
  if (last?.inText.length === inText.length && last.inText.every((each, at) => each === inText[at]))
    return last.text;
  const text = platform.formatQuery(sql, inText);
  lastFormatted.set(sql, { inText, text });
  return text;
}

/** The type that PostgreSQL gives the value as a literal. Undefined if it cannot be a parameter. */
function typeOf(value: unknown): keyof typeof PLACEHOLDERS | undefined {
  if (typeof value === 'string') return 'string';
  if (typeof value !== 'number' || !(Math.abs(value) <= Number.MAX_SAFE_INTEGER)) return undefined;
  if (!Number.isInteger(value)) return 'numeric';
  return value >= -MAX_INT4 - 1 && value <= MAX_INT4 ? 'int4' : 'int8';
}

/**
 * Whether each number is compared or computed with. Elsewhere a parameter may mean something else
 * than a literal: `order by 2` names a column, and a cast changes the name of a selected one.
 */
function numbersAreValues(tokens: readonly Code[]): boolean {
  const isInList: boolean[] = [];
  return tokens.every(({ kind, text }, at) => {
    const previous = tokens[at - 1]?.text ?? '';
    // What follows `in (` is a list of values, unless a query shows by a bracket or a keyword.
    const isKeyword = kind === 'word' && previous !== ':' && previous !== '.';
    if (isInList.length > 0 && (text === '(' || isKeyword)) isInList[isInList.length - 1] = false;
    if (text === '(') isInList.push(previous === 'in');
    if (text === ')') isInList.pop();
    const isNumber = kind === 'parameter' && tokens[at + 3]?.text === 'pg_catalog';
    if (!isNumber) return true;
    // `order by -?` names a column too, if the number is negative.
    const isSigned = previous === '-' && [',', '(', 'by'].includes(tokens[at - 2]?.text ?? '');
    return !!isInList.at(-1) || (BEFORE_A_VALUE.has(previous) && !isSigned);
  });
}

/** As an `interval day`, the literal '30' is 30 days, but a parameter would be read as seconds. */
function hasIntervalFields(tokens: readonly Code[]): boolean {
  return tokens.some(
    ({ text }, at) => text === 'interval' && INTERVAL_FIELDS.has(tokens[at + 1]?.text ?? ''),
  );
}

/** Remembers that a read works only with its values inlined, as `select interval ?` does. */
export function neverPrepare({ text }: Statement): void {
  worthPreparing.set(text, false);
}
