import pg from 'pg';

/* SQL that `leasehold doctor` prints for an operator to run. Leasehold never runs it itself. */

/** Makes the tenant an active resident of the schema, so that its requests are accepted there. */
export function admitResidentSql(schema: string, key: string): string {
  const values = [key, schema].map(pg.escapeLiteral).join(', ');
  return `insert into leasehold_catalog.residents (tenant, schema) values (${values}) on conflict (tenant, schema) do update set state = 'active'`;
}

/** Drops a placement's schema with all that is in it. */
export function dropPlacementSql(schema: string): string {
  const place = pg.escapeLiteral(schema);
  return `drop schema if exists ${pg.escapeIdentifier(schema)} cascade; delete from leasehold_catalog.placements where schema = ${place}`;
}

/** Deletes one tenant's rows from a placement, and leaves the tables. */
export function removeResidentSql(schema: string, key: string): string {
  const place = pg.escapeLiteral(schema);
  // One statement for all tables, so that their order does not matter to foreign keys.
  const block = `begin perform set_config('leasehold.maintenance', 'on', true);
    execute (select 'with ' || string_agg(format('t%s as (delete from %s where tenant_id = %L)', c.oid, c.oid::regclass, '${key}'), ', ') || ' select'
      from pg_policy join pg_class c on c.oid = polrelid join pg_namespace n on n.oid = relnamespace
      where polname = 'leasehold_tenant' and not relispartition and nspname = ${place});
    delete from leasehold_catalog.residents where tenant = '${key}' and schema = ${place}; end`;
  return `do $leasehold$ ${block.replace(/\n +/g, ' ')} $leasehold$`;
}
