import { raw, type Platform } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { looksLikePlainRead } from '../../postgres/classify-statement.ts';
import { codeOf } from '../../postgres/sql-lexer.ts';
import type { Statement } from '../../postgres/statement.ts';

// A statement that is longer or has more values seldom runs twice, so it is not prepared.
const MAX_LENGTH = 4000;
const MAX_VALUES = 16;

const INTERVAL_FIELDS = new Set(['year', 'month', 'day', 'hour', 'minute', 'second']);

const MAX_CACHED_TEXTS = 2000;
const PLACEHOLDERS = Array.from({ length: MAX_VALUES }, (_, index) => raw(`$${index + 1}`));

/** Whether to prepare a read, by its text. In that text, string values are `$n` parameters. */
const worthPreparing = new LRUCache<string, boolean>({ max: MAX_CACHED_TEXTS });

/**
 * Turns a plain read into a prepared statement, or returns undefined if it should not be one.
 * MikroORM inlines every value, so PostgreSQL would otherwise plan each read again.
 *
 * Only strings become parameters. PostgreSQL infers the type of a parameter from its context just
 * as it does for a quoted literal, whereas a number in the text has a type of its own.
 */
export function preparedRead(
  platform: Platform,
  sql: string,
  params: readonly unknown[],
): Statement | undefined {
  if (!sql.startsWith('select') || sql.length > MAX_LENGTH || sql.includes('??')) return;
  const plain = (value: unknown): boolean => /^(string|number|boolean)$/.test(typeof value);
  if (params.length > MAX_VALUES || !params.every(plain)) return;
  const values: string[] = [];
  const text = platform.formatQuery(
    sql,
    params.map((value) => {
      if (typeof value !== 'string') return value;
      values.push(value);
      return PLACEHOLDERS[values.length - 1];
    }),
  );
  let worth = worthPreparing.get(text);
  if (worth === undefined) {
    worth = looksLikePlainRead(text) && !hasIntervalFields(text);
    worthPreparing.set(text, worth);
  }
  return worth ? { text, values, prepare: true, plainRead: true } : undefined;
}

/** As an `interval day`, the literal '30' is 30 days, but a parameter would be read as seconds. */
function hasIntervalFields(text: string): boolean {
  const tokens = [...codeOf(text)].map((token) => token.text);
  return tokens.some(
    (each, at) => each === 'interval' && INTERVAL_FIELDS.has(tokens[at + 1] ?? ''),
  );
}

/** Remembers that a read works only with its values inlined, as `select interval ?` does. */
export function neverPrepare({ text }: Statement): void {
  worthPreparing.set(text, false);
}
