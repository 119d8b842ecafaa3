import type { OwnerSession } from '../postgres/owner-session.ts';
import { objectsIn } from '../postgres/search-path.ts';

const MIGRATIONS = `(select count(*) from leasehold_catalog.migrations where schema = $1)`;

/** The column names of each table. */
export type ColumnsByTable = Record<string, string[]>;

/** Notes what the migrations have made, so that an export can tell what is added by hand later. */
export async function recordColumns(client: OwnerSession, schema: string): Promise<void> {
  await client.query(
    `insert into leasehold_catalog.migrated_columns as known
     select $1::text, ${MIGRATIONS}, coalesce(jsonb_object_agg(relname, array(
       select attname from pg_attribute where attrelid = objid and attnum > 0 and not attisdropped)), '{}')
     from (${objectsIn('$1::text')}) o,
       lateral (select relname from pg_class where oid = objid and relkind in ('r', 'p') offset 0) c
     where classid = 'pg_class'::regclass
     on conflict (schema) do update set migrations = excluded.migrations, tables = excluded.tables
       where known.migrations <> excluded.migrations`,
    [schema],
  );
}

/** Undefined if the last migration was run by a version that kept no such note. */
export async function readMigratedColumns(
  client: OwnerSession,
  schema: string,
): Promise<ColumnsByTable | undefined> {
  const { rows } = await client.query<{ tables: ColumnsByTable }>(
    `select tables from leasehold_catalog.migrated_columns where schema = $1 and migrations = ${MIGRATIONS}`,
    [schema],
  );
  return rows[0]?.tables;
}
