import { tokensOf } from '../postgres/sql-lexer.ts';

/** SQL for the body of the row `f` of `pg_proc`. */
export const FUNCTION_SOURCE = 'coalesce(pg_get_function_sqlbody(f.oid), prosrc)';

export interface SchemaObject {
  name: string;
  /** A table is `other` if it is global, or has no policy yet. */
  kind: 'table' | 'view' | 'function' | 'other';
  /** A function's body, or a table's defaults and checks. */
  source: string | null;
}

const withoutComments = (source: string): string =>
  [...tokensOf(source)]
    .map(({ kind, start, end }) => (kind === 'comment' ? '' : source.slice(start, end)))
    .join(' ');

const mentions = (source: string, name: string): boolean =>
  new RegExp(`(?<!\\w)${name.replace(/\W/g, '\\$&')}(?!\\w)`, 'i').test(source);

/**
 * PostgreSQL does not record what a function uses, so its text is searched for names. The search
 * goes on into the functions that it names, and the defaults and checks of the tables that it
 * names. `execute` or a view can lead to any table.
 *
 * Returns a function that says whether the SQL `start` may use a table.
 */
export function usesOf(
  objects: readonly SchemaObject[],
  start: string,
): (table: string) => boolean {
  const sources = new Set([start]);
  let text = '';
  for (const written of sources) {
    const source = withoutComments(written);
    const named = objects.filter(({ name }) => mentions(source, name));
    if (mentions(source, 'execute') || named.some(({ kind }) => kind === 'view')) return () => true;
    for (const object of named) if (object.source) sources.add(object.source);
    text += `${source} `;
  }
  return (table) => mentions(text, table);
}
