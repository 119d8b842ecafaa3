import type { DatabaseSchema } from '@mikro-orm/postgresql';
import type pg from 'pg';

/**
 * MikroORM takes a column that needs quotes, such as `"authorId"`, for an expression, and then
 * compares the index by its name alone. This turns each such index back into a list of columns.
 */
export async function readPlainIndexes(client: pg.Client, schema: DatabaseSchema): Promise<void> {
  const { rows } = await client.query<{ name: string; condition: string | null }>(
    `select relname as name, pg_get_expr(indpred, indrelid, true) as condition
     from pg_index join pg_class on oid = indexrelid
     where indexprs is null and relnamespace = 'public'::regnamespace`,
  );
  const conditions = new Map(rows.map(({ name, condition }) => [name, condition]));
  for (const index of schema.getTables().flatMap((table) => table.getIndexes())) {
    const condition = conditions.get(index.keyName);
    if (!index.expression || condition === undefined) continue;
    delete index.expression;
    if (condition) index.where = condition;
  }
}
