import { raw, type Platform } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { isPure, type Statement } from '../postgres/statement.ts';

/** Longer statements and longer lists seldom come twice. */
const MAX_LENGTH = 4000;
const PLACEHOLDERS = Array.from({ length: 16 }, (_, index) => raw(`$${index + 1}`));

/** By text: the key of a read that is worth preparing, or `''`. It holds no string values. */
const keys = new LRUCache<string, string>({ max: 2000 });
let made = 0;

/**
 * The ORM inlines every value, so PostgreSQL would plan each read anew. This gives a read without
 * effects as a prepared statement. Only strings become parameters: like a quoted literal, and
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
  let key = keys.get(text);
  if (key === undefined) keys.set(text, (key = isPure(text) ? ` read ${++made}` : ''));
  return key ? { text, values, key } : undefined;
}

/** For a text that works only with its values inlined, such as `interval ?`. */
export function neverPrepare({ text }: Statement): void {
  keys.set(text, '');
}
