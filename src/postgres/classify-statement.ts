import { LeaseholdError } from '../errors.ts';
import { codeOf, firstWords } from './sql-lexer.ts';
import type { Statement } from './statement.ts';

const UNSUPPORTED = new Set(['prepare', 'deallocate', 'discard', 'copy']);

const QUERIES = new Set(['select', 'with', 'values', 'table', 'show']);

const CURSOR_COMMANDS = new Set(['fetch', 'declare', 'close']);

const CHANGES = new Set(['insert', 'update', 'delete', 'merge']);

const WRITES = new Set([...CHANGES, 'into', 'share']);

/** Keywords that a parenthesis may follow, and built-in functions without side effects. */
const HARMLESS_BEFORE_PARENTHESIS = new Set(
  (
    'select from where and or not in any all as on join exists by over filter case when then else ' +
    'lateral limit offset count sum min max avg coalesce nullif lower upper cast array_agg ' +
    'json_agg jsonb_agg json_build_object jsonb_build_object unnest current_setting'
  ).split(' '),
);

/** What the statement does to the transaction, if it begins or ends one. */
export function transactionCommand(text: string): 'begin' | 'commit' | 'rollback' | undefined {
  const [first] = firstWords(text, 1);
  if (first === 'begin' || first === 'start') return 'begin';
  if (first === 'commit' || first === 'end') return 'commit';
  if (first !== 'rollback' && first !== 'abort') return undefined;
  return firstWords(text, 3).includes('to') ? undefined : 'rollback';
}

const TRANSACTION_MODES =
  /^(?:(?: ,)? (?:isolation level (?:serializable|repeatable read|read (?:un)?committed)|read (?:only|write)|(?:not )?deferrable))+$/;

/** The modes of a well-formed `set transaction`, as `begin` takes them too. */
export function transactionModes(text: string): string | undefined {
  if (firstWords(text, 2).join(' ') !== 'set transaction') return undefined;
  const tokens = [...codeOf(text)].slice(2).map((token) => token.text);
  if (tokens.at(-1) === ';') tokens.pop();
  const modes = tokens.join(' ');
  return tokens[0] !== ',' && TRANSACTION_MODES.test(` ${modes}`) ? modes : undefined;
}

/**
 * Refuses SQL that would begin or end a transaction, or disturb a connection that tenants share.
 */
export function assertAllowed(text: string): void {
  const [word = ''] = firstWords(text, 1);
  if (QUERIES.has(word)) return;
  if (transactionCommand(text)) {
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
  const [word = ''] = firstWords(text, 1);
  if (word !== 'with') return QUERIES.has(word) || CURSOR_COMMANDS.has(word);
  for (const token of codeOf(text)) if (WRITES.has(token.text)) return false;
  return true;
}

/** Whether the statement, or a part of its `with`, changes rows. `for update` does not count. */
export function changesRows(text: string): boolean {
  const [word = ''] = firstWords(text, 1);
  if (word !== 'with') return CHANGES.has(word);
  const tokens = [...codeOf(text)].map((token) => token.text);
  return tokens.some((each, at) => CHANGES.has(each) && ['(', ')'].includes(tokens[at - 1] ?? ''));
}

/** As `isRead`, for a statement that may be a script. */
export const onlyReads = ({ text, parts = [text] }: Statement): boolean => parts.every(isRead);

/**
 * Whether the statement is a query that calls only well-known functions. This is a guess, because a
 * view or an operator can hide any function. `StatementSender` therefore has PostgreSQL confirm it
 * wherever a hidden write would matter.
 */
export function looksLikePlainRead(text: string): boolean {
  if (!QUERIES.has(firstWords(text, 1)[0] ?? '')) return false;
  let name: string | undefined;
  let qualified = false;
  let previous = '';
  for (const token of codeOf(text)) {
    if (WRITES.has(token.text) || previous === ';') return false;
    if (token.text === '(' && name && (qualified || !HARMLESS_BEFORE_PARENTHESIS.has(name)))
      return false;
    const isName = token.kind === 'word' || token.kind === 'quoted';
    name = isName ? token.text : undefined;
    qualified = isName && previous === '.';
    previous = token.text;
  }
  return true;
}
