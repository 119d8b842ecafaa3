import { raw, type Platform } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { looksLikePlainRead, type Statement } from '../../postgres/statement.ts';

/** Longer statements and longer lists seldom come twice. */
const MAX_LENGTH = 4000;
const PLACEHOLDERS = Array.from({ length: 16 }, (_, index) => raw(`$${index + 1}`));

/** Whether a read is worth preparing, by its text. It holds no string values. */
const worthPreparing = new LRUCache<string, boolean>({ max: 2000 });

/**
 * The ORM inlines every value, so PostgreSQL would plan each read anew. This gives a plain read
 * as a prepared statement. Only strings become parameters: like a quoted literal, and
 * unlike a number, an untyped parameter takes the type that its place asks for.
 */
export function preparedRead(
  platform: Platform,
  sql: string,
  params: readonly unknown[],
): Statement | undefined {
  if (!sql.startsWith('select') || sql.length > MAX_LENGTH || sql.includes('??')) return;
  const plain = (value: unknown): boolean => /^(string|number|boolean)$/.test(typeof value);
  if (params.length > PLACEHOLDERS.length || !params.every(plain)) return;
  const values: string[] = [];
  const text = platform.formatQuery(
    sql,
    params.map((value) =>
      typeof value === 'string' ? PLACEHOLDERS[values.push(value) - 1] : value,
    ),
  );
  let worth = worthPreparing.get(text);
  if (worth === undefined) {
    worth = looksLikePlainRead(text);
    worthPreparing.set(text, worth);
  }
  return worth ? { text, values, prepare: true, plainRead: true } : undefined;
}

/** For a text that works only with its values inlined, such as `interval ?`. */
export function neverPrepare({ text }: Statement): void {
  worthPreparing.set(text, false);
}
