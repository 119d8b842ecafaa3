import { randomBytes } from 'node:crypto';

export const REGISTRY_SCHEMAS = [
  'leasehold',
  'leasehold_jobs',
  'leasehold_moves',
  'leasehold_archives',
];

const tablesIn = (db, schemas) =>
  db.sql(
    `select c.oid::regclass::text as name, 't' || c.oid as copy, (
       select string_agg(quote_ident(attname), ', ') from pg_attribute
       where attrelid = c.oid and attnum > 0 and not attisdropped and attgenerated = '') as columns
     from pg_class c where relkind = 'r' and relnamespace::regnamespace::text = any ($1)`,
    [schemas],
  );

/**
 * Copies the rows of those schemas from one snapshot, and returns a function that restores them. It
 * stands in for pg_dump, which the fallback PostgreSQL package lacks.
 */
export async function dump(db, schemas = REGISTRY_SCHEMAS) {
  const backup = `dump_${randomBytes(4).toString('hex')}`;
  const dumped = await tablesIn(db, schemas);
  const copies = dumped.map(({ name, copy }) => `create table ${backup}.${copy} as table ${name}`);
  await db.sql(
    `begin isolation level repeatable read; create schema ${backup}; ${copies.join(';')}; commit`,
  );
  return async function restore() {
    const deletes = (await tablesIn(db, schemas)).map(({ name }) => `delete from ${name}`);
    const inserts = dumped.map(
      ({ name, copy, columns }) =>
        `insert into ${name} (${columns}) overriding system value select ${columns} from ${backup}.${copy}`,
    );
    const steps = [...deletes, ...inserts, `drop schema ${backup} cascade`];
    await db.sql(`set session_replication_role = replica; ${steps.join(';')}`);
  };
}
