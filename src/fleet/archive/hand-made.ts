import { readMigratedColumns } from '../migrated-columns.ts';
import { OWN_SCHEMAS } from '../move/extras.ts';
import { hasRows } from '../move/rows.ts';
import type { Site } from '../move/site.ts';
import type { Table } from '../move/tables.ts';
import type { Runtime } from '../runtime.ts';

interface Holder {
  name: string;
  /** Its plain name, if it is a table of the placement. */
  table: string | null;
  /** Whether a migration has let requests in, as it does for each table that it makes. */
  granted: boolean;
  guarded: boolean;
}

/** All that holds data in the schema `$1`, and with `$2` in its database. */
const HOLDERS = `
  select format('%s %s', case relkind when 'S' then 'sequence' else 'table' end, c.oid::regclass) as name,
    case when nspname = $1::text and relkind <> 'S' then relname::text end as table,
    exists (select from aclexplode(relacl) join pg_roles r on r.oid = grantee where rolname = $3) as granted,
    exists (select from pg_policy where polrelid = c.oid and polname = 'leasehold_tenant') as guarded
  from pg_class c join pg_namespace n on n.oid = relnamespace
  where relkind in ('r', 'p', 'S') and not relispartition and (nspname = $1::text or $2 and nspname !~ ${OWN_SCHEMAS})
    and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
  union all select format('%s large objects', count(*)), null, false, false
  from pg_largeobject_metadata having $2 and count(*) > 0
  order by 1`;

/**
 * Parts the tenant's data into what migrations have made, which any import can take, and `extras`.
 * In shared tables only the tenant's own rows count.
 */
export async function withoutHandMade(
  { modules }: Runtime,
  site: Site,
): Promise<{ site: Site; extras: string[] }> {
  const { client, schema, placement } = site;
  const migrated = await readMigratedColumns(client, schema);
  const globalTables = modules.globalTables(placement.store);
  const { rows } = await client.query<Holder>(HOLDERS, [
    schema,
    placement.mode === 'database',
    placement.login,
  ]);
  const tables: Table[] = [];
  const extras: string[] = [];
  for (const { name, table: plainName, granted, guarded } of rows) {
    const table = site.tables.find((candidate) => candidate.name === plainName);
    const looksMigrated = table ? guarded : granted || globalTables.includes(plainName ?? '');
    const isMigrated =
      plainName !== null && (migrated ? Object.hasOwn(migrated, plainName) : looksMigrated);
    if (!isMigrated) {
      const isOthers =
        placement.mode === 'shared' && !(table?.readable && (await hasRows(site, table)));
      if (!isOthers) extras.push(name);
    } else if (table) {
      const known = migrated?.[table.name];
      const added = table.columns.filter(
        (column) => known && !known.includes(column.name) && !column.generated,
      );
      extras.push(...added.map((column) => `column ${column.sql} of ${name}`));
      tables.push({ ...table, columns: table.columns.filter((column) => !added.includes(column)) });
    }
  }
  return {
    site: {
      ...site,
      tables: site.tables.flatMap(({ name }) => tables.filter((table) => table.name === name)),
    },
    extras,
  };
}
