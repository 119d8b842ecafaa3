import { namedRelations } from './named-relations.ts';
import type { PreparedStatement } from './statement-cache.ts';

/**
 * The SQL of a statement's type guard, or undefined if it names no table.
 *
 * PostgreSQL fixes the types of a statement's parameters when it is prepared. If a column then
 * changes from `text` to `citext`, the statement goes on comparing it as `text`, with no error.
 * But PostgreSQL does refuse a statement whose result columns have changed. So the guard selects
 * all columns of the statement's tables. It is prepared together with the statement, and described
 * before each run, which fails after such a change. It is never planned or run, and needs no rights.
 *
 * The statement's name is in the text, because a pooler may share statements by their text.
 */
export function typeGuardFor(sql: string, name: string): string | undefined {
  const relations = namedRelations(sql).map((relation, index) => `${relation} as t${index}`);
  return relations.length > 0 ? `/* ${name} */ select * from ${relations.join(', ')}` : undefined;
}

export const guardName = ({ name }: PreparedStatement): string => `${name}_types`;
