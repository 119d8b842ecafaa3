import type { OwnerSession } from '../../postgres/owner-session.ts';

export interface Column {
  name: string;
  /** The name, quoted. */
  sql: string;
  type: string;
  generated: boolean;
  /** Whether it is `generated always as identity`. An UPDATE cannot give such a column a value. */
  alwaysIdentity: boolean;
}

export interface ForeignKey {
  parent: string;
  columns: string[];
  parentColumns: string[];
}

/** A table with a tenant column. A partitioned one stands for all its partitions. */
export interface Table {
  name: string;
  /** The name, quoted. */
  quoted: string;
  /** Qualified and quoted. */
  sql: string;
  /**
   * Like `sql`, with ONLY if it is not partitioned, so that tables that inherit from it are left
   * out.
   */
  only: string;
  /** False if the owner may not select from it, as when another role has created it. */
  readable: boolean;
  /** Whether row-level security may hide the tenant's rows from the owner. */
  hidden: boolean;
  /** Whether the owner may alter it. */
  owned: boolean;
  /** Sorted by name, so that their order is the same in every placement. */
  columns: Column[];
  /** The columns that identify a row. Null if none do. */
  key: string[] | null;
  /** The columns that any unique key or exclusion constraint reads. */
  unique: string[];
  foreignKeys: ForeignKey[];
  /**
   * The table itself or its partitions. `captured` says whether one has the trigger that logs
   * changes.
   */
  leaves: { oid: string; sql: string; captured: boolean }[];
}

const namesOf = (relation: string, numbers: string): string => `array(
  select attname::text from unnest(${numbers}) with ordinality u (number, position)
  join pg_attribute on attrelid = ${relation} and attnum = number order by position)`;

const KEY_COLUMNS = '(indkey::int2[])[0:indnkeyatts - 1]';

const TABLES = `
  select relname::text as name, quote_ident(relname) as quoted, format('%I.%I', $1::text, relname) as sql,
    format('%s%I.%I', case relkind when 'r' then 'only ' end, $1::text, relname) as only,
    has_table_privilege(c.oid, 'select') as readable, pg_has_role(relowner, 'usage') as owned,
    row_security_active(c.oid) and not exists (select from pg_policy
      where polrelid = c.oid and polname in ('leasehold_tenant', 'leasehold_maintenance')) as hidden,
    (select json_agg(json_build_object('name', attname, 'sql', quote_ident(attname),
        'type', format_type(atttypid, atttypmod), 'generated', attgenerated <> '',
        'alwaysIdentity', attidentity = 'a') order by attname)
      from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped and attgenerated <> 'v'
    ) as columns,
    (select ${namesOf('c.oid', KEY_COLUMNS)} from pg_index
      where indrelid = c.oid and indisunique and indisvalid and indpred is null and indexprs is null
        and not exists (select from pg_attribute where attrelid = c.oid and attnum = any (${KEY_COLUMNS}) and not attnotnull)
      order by indisprimary desc, indexrelid limit 1) as key,
    array(select distinct attname::text from pg_index join pg_attribute on attrelid = indrelid
      where indrelid = any (family) and (indisunique or indisexclusion) and (attnum = any (indkey) or attnum in (
        select refobjsubid from pg_depend
        where classid = 'pg_class'::regclass and objid = indexrelid and refobjid = indrelid)) order by 1) as unique,
    (select coalesce(json_agg(json_build_object('parent', p.relname,
        'columns', ${namesOf('conrelid', 'conkey')}, 'parentColumns', ${namesOf('confrelid', 'confkey')}
      ) order by k.oid), '[]')
      from pg_constraint k join pg_class p on p.oid = coalesce(pg_partition_root(confrelid), confrelid)
      where conrelid = any (family) and contype = 'f' and conparentid = 0 and p.relnamespace = c.relnamespace
    ) as "foreignKeys",
    (select coalesce(json_agg(json_build_object('oid', l.oid::text, 'sql', format('%s.%I', l.relnamespace::regnamespace, l.relname),
        'captured', exists (select from pg_trigger where tgrelid = l.oid and tgname = 'leasehold_capture' and tgenabled in ('O', 'A'))
      ) order by l.oid), '[]')
      from pg_class l where l.oid = any (family) and l.relkind <> 'p') as leaves
  from pg_class c, lateral (select c.oid || array(select relid::oid from pg_partition_tree(c.oid)) as family) f
  where relnamespace = (select oid from pg_namespace where nspname = $1::text)
    and relkind in ('r', 'p') and not relispartition
    and exists (select from pg_attribute where attrelid = c.oid and attname = 'tenant_id' and atttypid = 'uuid'::regtype)
    and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
  order by relname`;

/**
 * Lists the schema's tenant tables. It asks the database, not the modules, so that none is
 * overlooked.
 */
export async function describeTables(client: OwnerSession, schema: string): Promise<Table[]> {
  return (await client.query<Table>(TABLES, [schema])).rows;
}

/** The columns that are copied. The target fills in `tenant_id` and generated columns itself. */
export const copiedColumns = ({ columns }: Table): Column[] =>
  columns.filter(({ name, generated }) => name !== 'tenant_id' && !generated);

/** The copied columns of the row `t`, as SQL. */
export const copiedValues = (table: Table): string[] =>
  copiedColumns(table).map(({ sql }) => `t.${sql}`);

/** 64 bits of the SHA-256 of the row `t`, as SQL. A table's checksum is their sum. */
export const rowHash = (table: Table): string =>
  `('x' || encode(substr(sha256(convert_to(row(${copiedValues(table).join()})::text, 'UTF8')), 1, 8), 'hex'))::bit(64)::bigint`;

/**
 * Groups the tables, referenced ones first. Tables whose foreign keys form a cycle share a group.
 */
export function inDependencyOrder(tables: readonly Table[]): Table[][] {
  const byName = new Map(tables.map((table) => [table.name, table]));
  const ancestry = new Map<Table, Set<Table>>();
  for (const table of tables) {
    const reached = new Set([table]);
    for (const { foreignKeys } of reached)
      for (const { parent } of foreignKeys) reached.add(byName.get(parent) ?? table);
    ancestry.set(table, reached);
  }
  const groups = new Map<Table | undefined, Table[]>();
  for (const [table, reached] of [...ancestry].sort(([, a], [, b]) => a.size - b.size)) {
    const group = tables.filter((other) => reached.has(other) && ancestry.get(other)?.has(table));
    groups.set(group[0], group);
  }
  return [...groups.values()];
}

/**
 * The FROM and WHERE clauses for the tenant's rows, with the table as `t`. `tenant` is its key, as
 * SQL.
 */
export const fromTenantRows = ({ tenant }: { tenant: string }, table: Table): string =>
  `from ${table.only} t where tenant_id = ${tenant}`;
