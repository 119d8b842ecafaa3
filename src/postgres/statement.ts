import { LeaseholdError } from '../errors.ts';

export type Row = Record<string, unknown>;

export interface Statement {
  readonly text: string;
  readonly values?: readonly unknown[];
  /** A short key, unique to this text, under which a connection may keep it prepared. */
  readonly key?: string;
  /** The text without inlined values, for logs. */
  readonly label?: string;
  /** Known to change nothing: it is safe to repeat, and leaves nothing to scrub. */
  readonly pure?: boolean;
}

export interface Result {
  rows: Row[];
  /** The first word of the command tag, such as `INSERT`. */
  command: string;
  rowCount: number;
}

const LEADING = /^(?:\s|\(|;|--[^\n]*|\/\*[^]*?\*\/)*(\w+)/;
const TAKES_OVER = new Set(['begin', 'start', 'commit', 'end', 'rollback', 'abort']);
const UNSUPPORTED = new Set(['prepare', 'deallocate', 'discard', 'copy']);
const READS = new Set(['select', 'with', 'values', 'table', 'show', 'fetch', 'declare', 'close']);
// A doubled quote reads as two strings in a row. Matching it would overflow on a long value.
const QUOTED = /'[^']*'|"(?:[^"]|"")*"(?!\s*\()/g;
const WRITES = /\b(?:insert|update|delete|merge|into|declare)\b/i;
const CALL = /([\w".]+)\s*\(/g;
const HARMLESS_CALLS = new Set(
  (
    'select from where and or not in any all as on join exists by over filter case when then else ' +
    'lateral limit offset count sum min max avg coalesce nullif lower upper cast array_agg ' +
    'json_agg jsonb_agg json_build_object jsonb_build_object unnest current_setting'
  ).split(' '),
);

const firstWord = (text: string): string => LEADING.exec(text)?.[1]?.toLowerCase() ?? '';

/** Refuses SQL that would take the transaction or the connection out of the lease's hands. */
export function assertAllowed(text: string): void {
  const word = firstWord(text);
  if (TAKES_OVER.has(word) && !/^\s*rollback\s+to\b/i.test(text)) {
    throw new LeaseholdError(
      'TRANSACTION_INVALID',
      `${word.toUpperCase()} cannot be sent as SQL. Use em.transactional(), or em.begin() and em.commit().`,
    );
  }
  if (UNSUPPORTED.has(word)) {
    throw new LeaseholdError(
      'TRANSACTION_INVALID',
      `${word.toUpperCase()} cannot be sent on a lease, because tenants share its connection.`,
    );
  }
}

/** Whether the statement looks like a read. A function that it calls may still write. */
export function isRead(text: string): boolean {
  const word = firstWord(text);
  return READS.has(word) && (word !== 'with' || !WRITES.test(text.replace(QUOTED, '')));
}

/** Whether the statement is a read that calls no function with an effect. When in doubt, no. */
export function isPure(text: string): boolean {
  const code = text.replace(QUOTED, '');
  const calls = [...code.matchAll(CALL)].map(([, name = '']) => name.toLowerCase());
  return isRead(text) && !WRITES.test(code) && calls.every((name) => HARMLESS_CALLS.has(name));
}

/** The statement as it may be logged: without its strings and numbers. */
export function withoutValues({ label, text }: Statement): string {
  const value = /\$(\w*)\$[^]*?\$\1\$|\be'(?:[^'\\]|\\.|'')*'|'(?:[^']|'')*'|(?<![\w$])\d[\d.]*/gi;
  return (label ?? text).slice(0, 10_000).replace(value, '?').replace(/'[^]*/, '?').slice(0, 2000);
}
