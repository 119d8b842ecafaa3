import type { DatabaseSchema } from '@mikro-orm/postgresql';
import type pg from 'pg';

/**
 * MikroORM takes a column that needs quotes, such as `"authorId"`, for an expression, and then
 * compares the index by its name alone. This turns each such index back into a list of columns. A
 * partial index is left so, because PostgreSQL rewrites its condition, which would count as drift.
 */
export async function readPlainIndexes(client: pg.Client, schema: DatabaseSchema): Promise<void> {
  const { rows } = await client.query<{ name: string }>(
    `select relname as name from pg_index join pg_class on oid = indexrelid
     where indexprs is null and indpred is null and relnamespace = 'public'::regnamespace`,
  );
  const plain = new Set(rows.map(({ name }) => name));
  for (const table of schema.getTables()) {
    for (const index of table.getIndexes()) {
      // MikroORM misreads a name that has a quote in it.
      const isRead = index.columnNames.every((name) => table.hasColumn(name));
      if (isRead && plain.has(index.keyName)) delete index.expression;
    }
  }
}
