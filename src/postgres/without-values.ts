import { tokensOf } from './sql-lexer.ts';
import type { Statement } from './statement.ts';

const MAX_LOGGED_LENGTH = 2000;

/** The statement as it may be logged: without its strings, numbers and comments. */
export function withoutValues({ label, text }: Statement): string {
  const sql = label ?? text;
  let logged = '';
  let copiedTo = 0;
  for (const { kind, start, end } of tokensOf(sql)) {
    const isValue = kind === 'string' || kind === 'number';
    logged += sql.slice(copiedTo, start);
    if (kind !== 'comment') logged += isValue ? '?' : sql.slice(start, end);
    copiedTo = end;
    if (logged.length >= MAX_LOGGED_LENGTH) break;
  }
  return logged.slice(0, MAX_LOGGED_LENGTH);
}
