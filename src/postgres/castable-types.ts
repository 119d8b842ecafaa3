/** PostgreSQL's built-in objects have lower oids than this. */
const FIRST_USER_OID = 16384;

/**
 * Selects the `oid` and `schema` of each added type that has an implicit cast, as `citext` has to
 * `text`. If its schema is not on the search path, PostgreSQL compares it as that other type.
 */
export const CASTABLE_TYPES = `
  select t.oid, typnamespace as schema
  from pg_catalog.pg_cast c, lateral (select * from pg_catalog.pg_type where oid = castsource offset 0) t
  where c.oid >= ${FIRST_USER_OID} and castcontext = 'i' and typtype = 'b'
    and typnamespace <> 'pg_catalog'::pg_catalog.regnamespace`;

/** Whether the schema with that oid has a table, view or sequence that no extension brought. */
export const holdsTables = (schema: string): string => `exists (
  select from pg_catalog.pg_depend d
  where refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass and refobjid = ${schema}
    and classid = 'pg_catalog.pg_class'::pg_catalog.regclass
    and not exists (select from pg_catalog.pg_depend e
      where (e.classid, e.objid, e.deptype) = (d.classid, d.objid, 'e') offset 0)
  offset 0)`;
