import { codeOf } from './sql-lexer.ts';
import type { Statement } from './statement.ts';

/** The statement, with its `parts` if it has several. PostgreSQL allows a script no parameters. */
export function asScript(statement: Statement): Statement {
  if (statement.values?.length || !statement.text.includes(';')) return statement;
  const parts = splitStatements(statement.text);
  return parts.length > 1 ? { ...statement, parts, prepare: false, plainRead: false } : statement;
}

/**
 * Splits a script into its statements, and leaves out empty ones. A semicolon ends a statement
 * unless it is in parentheses, as in CREATE RULE, or in a function's `BEGIN ATOMIC` body.
 */
export function splitStatements(script: string): string[] {
  const statements: string[] = [];
  let start: number | undefined;
  let parentheses = 0;
  let inBody = false;
  let previous = '';
  for (const token of codeOf(script)) {
    const { text } = token;
    if (text === ';' && parentheses === 0 && !inBody) {
      if (start !== undefined) statements.push(script.slice(start, token.start));
      start = undefined;
    } else start ??= token.start;
    if (text === '(') parentheses++;
    else if (text === ')') parentheses--;
    else if (text === 'atomic' && previous === 'begin') inBody = true;
    // The body's `end` follows a semicolon, or `atomic` if it is empty. The `end` of a `case` never
    // does.
    else if (text === 'end' && (previous === ';' || previous === 'atomic')) inBody = false;
    previous = text;
  }
  if (start !== undefined) statements.push(script.slice(start));
  return statements;
}
