import pg from 'pg';
import { codeOf } from '../postgres/sql-lexer.ts';

const DESTRUCTIVE = /^(drop table|alter table .* drop column) /;
const RENAMING = /^alter table .* rename column /;

/**
 * Takes `"public"` out of MikroORM's SQL, because a migration runs in each placement's own schema,
 * and puts a warning before each statement that its author should check.
 */
export function finishSql(sql: string): string {
  let finished = '';
  let from = 0;
  for (const { kind, text, start, end } of codeOf(sql)) {
    if (start < from) continue;
    finished += sql.slice(from, start);
    from = end;
    if (start === 0 || sql[start - 1] === '\n') finished += warningFor(sql.slice(start));
    const written = sql.slice(start, end);
    if (text === '"public"' && sql[end] === '.') from++;
    else finished += kind === 'string' ? withoutPublicInString(written) : written;
  }
  return (finished + sql.slice(from)).trim();
}

/** Takes `public.` off the table's name in an index's SQL. MikroORM's callbacks put it there. */
export function withoutPublicSchema(sql: string, table: string): string {
  let kept = '';
  let from = 0;
  const tokens = [...codeOf(sql)];
  const names = (name: string, text?: string): boolean =>
    text === name.toLowerCase() || text === pg.escapeIdentifier(name);
  for (const [at, { text, start }] of tokens.entries()) {
    const [dot, next] = tokens.slice(at + 1, at + 3);
    if (!names('public', text) || dot?.text !== '.' || !names(table, next?.text)) continue;
    kept += sql.slice(from, start);
    from = dot.end;
  }
  return kept + sql.slice(from);
}

/** Changes only a function's body, or a string that is just a name, as given to `nextval`. */
const withoutPublicInString = (literal: string): string =>
  literal.startsWith('$')
    ? literal.replaceAll('"public".', '')
    : literal.replace(/^'"public"\.(?=(?:"[^"]+"|\w+)'$)/, "'");

function warningFor(statement: string): string {
  if (DESTRUCTIVE.test(statement)) return '-- This loses data.\n';
  return RENAMING.test(statement)
    ? '-- This rename is a guess: one column was removed and a similar one was added.\n'
    : '';
}
