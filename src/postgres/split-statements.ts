import { codeOf } from './sql-lexer.ts';

/**
 * The statements of a script, without the empty ones. A semicolon ends a statement unless it is in
 * brackets, as in a rule, or in a function's `BEGIN ATOMIC` body.
 */
export function splitStatements(script: string): string[] {
  const statements: string[] = [];
  let start: number | undefined;
  let brackets = 0;
  let inBody = false;
  let previous = '';
  for (const token of codeOf(script)) {
    const { text } = token;
    if (text === ';' && brackets === 0 && !inBody) {
      if (start !== undefined) statements.push(script.slice(start, token.start));
      start = undefined;
    } else start ??= token.start;
    if (text === '(') brackets++;
    else if (text === ')') brackets--;
    else if (text === 'atomic' && previous === 'begin') inBody = true;
    // The `end` of a `case` never follows a semicolon.
    else if (text === 'end' && (previous === ';' || previous === 'atomic')) inBody = false;
    previous = text;
  }
  if (start !== undefined) statements.push(script.slice(start));
  return statements;
}
