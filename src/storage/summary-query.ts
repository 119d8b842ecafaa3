/**
 * An SQL expression whose value is a query for a global table's row count and checksum, or null for
 * any other relation. Time and UUID columns are left out, as they differ between runs of a
 * migration.
 */
export const summaryQuery = (relation: string): string => `(
  select format($q$select count(*) || ':' || coalesce(sum(('x' || left(md5(convert_to(row(%s)::text, 'UTF8')), 8))::bit(32)::int), 0) as value from %s$q$,
    (select string_agg(quote_ident(attname), ', ' order by attname) from pg_attribute where attrelid = g.oid and attnum > 0 and not attisdropped
      and atttypid not in ('timestamptz'::regtype, 'timestamp'::regtype, 'date'::regtype, 'uuid'::regtype)), g.oid::regclass)
  from pg_class g where g.oid = ${relation} and relkind = 'r' and has_table_privilege(g.oid, 'select')
    and not exists (select from pg_attribute where attrelid = g.oid and attname = 'tenant_id'))`;
