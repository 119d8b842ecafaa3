import { hasAnyRight } from '../../postgres/adopted-binding.ts';
import type { Query } from '../../postgres/query.ts';
import { isInvoker } from '../../serving/isolation/isolation-faults.ts';
import { IS_BLOCKED } from '../search/searched-tables.ts';
import { ADOPTION_SCHEMA, IS_KEY_DEFAULT } from './sql/fragments.ts';

export interface Column {
  name: string;
  /** As SQL. It is a domain's base type, and has no length, so that a cast to it never cuts a value. */
  type: string;
  required: boolean;
  /** Whether it is a generated or an identity column, and so cannot have a default. */
  generated: boolean;
  /** Whether its collation takes some different texts as equal. */
  looseCollation: boolean;
  /** Whether its default is the one that `adopt apply` gives a tenant column. */
  defaultsToKey: boolean;
}

export interface ForeignKey {
  name: string;
  columns: string[];
  /** The OID of the table that it points at. */
  target: number;
  targetColumns: string[];
  deferrable: boolean;
  /** False for a key that is `not valid`, whose older rows may point at nothing. */
  enforced: boolean;
  /** Whether an action of it is `set default`. */
  setsDefault: boolean;
  /** What a change of the target's rows can do to this table's rows. */
  cascades: ('update' | 'delete')[];
}

export interface Index {
  name: string;
  /** Its key's columns, with null for an expression. */
  columns: (string | null)[];
  primary: boolean;
  /** True for an exclusion constraint too. */
  unique: boolean;
  partial: boolean;
  /** Whether row-level security keeps it from serving the searches that it is made for. */
  blocked: boolean;
}

/** A table or a view of any kind. */
export interface Relation {
  oid: number;
  schema: string;
  name: string;
  /** Its name as SQL, with the schema. */
  sql: string;
  kind: 'table' | 'view' | 'materialized view' | 'foreign table';
  isPartition: boolean;
  partitioned: boolean;
  /** The OIDs of the tables that it is a partition or a child of. */
  parents: number[];
  /** The OIDs of the relations whose rows it shows: a view's sources, or a table's children. */
  shows: number[];
  columns: Column[];
  /** Without those that a partition has from its table. */
  foreignKeys: ForeignKey[];
  indexes: Index[];
  /** The names of its policies, other than Leasehold's. */
  policies: string[];
  /** The names of its rewrite rules, other than a view's query. */
  rules: string[];
  rowSecurity: boolean;
  /** Whether it is a view that reads with its caller's rights. */
  invoker: boolean;
  owner: string;
  /** Whether the session's role has its owner's rights. */
  alterable: boolean;
  /** Whether the login has any right on its rows, and can name it or a view of it. */
  reachable: boolean;
  /** Whether the login has a right to change its rows. */
  writable: boolean;
}

const columnNames = (table: string, numbers: string): string => `array(
  select (select attname from pg_attribute where attrelid = ${table} and attnum = number)
  from unnest(${numbers}) with ordinality n (number, position) order by position)`;

const COLUMNS = `
  select attname as name, attnotnull as required, attgenerated <> '' or attidentity <> '' as generated,
    exists (select from pg_collation where oid = attcollation and not collisdeterministic) as "looseCollation",
    exists (select from pg_attrdef where adrelid = attrelid and adnum = attnum and ${IS_KEY_DEFAULT}) as "defaultsToKey",
    (with recursive types as (
        select oid, typname, typnamespace, typbasetype from pg_type where oid = atttypid
        union all select t.oid, t.typname, t.typnamespace, t.typbasetype from types, lateral (
          select * from pg_type where oid = types.typbasetype offset 0) t)
      select case when typnamespace = 'pg_catalog'::regnamespace then format_type(oid, -1)
        else format('%s.%I', typnamespace::regnamespace, typname) end
      from types where typbasetype = 0) as type
  from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped order by attnum`;

const FOREIGN_KEYS = `
  select conname as name, ${columnNames('conrelid', 'conkey')} as columns, confrelid::int8 as target,
    ${columnNames('confrelid', 'confkey')} as "targetColumns", condeferrable as deferrable,
    convalidated as enforced, 'd' in (confdeltype, confupdtype) as "setsDefault",
    array_remove(array[case when confdeltype in ('n', 'd') or confupdtype in ('c', 'n', 'd') then 'update' end,
      case when confdeltype = 'c' then 'delete' end], null) as cascades
  from pg_constraint where conrelid = c.oid and contype = 'f' and conparentid = 0 order by conname`;

const INDEXES = `
  select (select relname from pg_class where oid = indexrelid) as name,
    ${columnNames('indrelid', '(indkey::int2[])[0:indnkeyatts - 1]')} as columns, indisprimary as primary,
    indisunique or indisexclusion as unique, indpred is not null as partial, ${IS_BLOCKED} as blocked
  from pg_index x where indrelid = c.oid order by 1`;

const asJson = (rows: string): string => `(select coalesce(json_agg(r), '[]') from (${rows}) r)`;

const RELATIONS = `
  with recursive family (oid) as (
    select oid from pg_class c
    where relnamespace = (select oid from pg_namespace where nspname = $1) and relkind in ('r', 'p', 'v', 'm', 'f')
      and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
    union select inhrelid from family, lateral (select inhrelid from pg_inherits where inhparent = family.oid offset 0) i
  ), related (oid) as (
    table family
    union select next.* from related, lateral (
      select inhparent from pg_inherits where inhrelid = related.oid
      union all select (select ev_class from pg_rewrite where oid = objid) from pg_depend
      where refclassid = 'pg_class'::regclass and refobjid = related.oid and classid = 'pg_rewrite'::regclass offset 0) next
  )
  select c.oid, nspname as schema, relname as name, format('%I.%I', nspname, relname) as sql,
    case relkind when 'v' then 'view' when 'm' then 'materialized view' when 'f' then 'foreign table' else 'table' end as kind,
    relispartition as "isPartition", relkind = 'p' as partitioned,
    array(select inhparent from pg_inherits where inhrelid = c.oid order by inhseqno) as parents,
    array(select inhrelid from pg_inherits where inhparent = c.oid
      union select refobjid from pg_rewrite w, lateral (select refobjid from pg_depend
        where classid = 'pg_rewrite'::regclass and objid = w.oid and refclassid = 'pg_class'::regclass offset 0) d
      where ev_class = c.oid and refobjid <> c.oid) as shows,
    ${asJson(COLUMNS)} as columns, ${asJson(FOREIGN_KEYS)} as "foreignKeys", ${asJson(INDEXES)} as indexes,
    array(select polname::text from pg_policy where polrelid = c.oid and polname !~ '^leasehold_' order by 1) as policies,
    array(select rulename::text from pg_rewrite where ev_class = c.oid and ev_type <> '1' order by 1) as rules,
    relrowsecurity as "rowSecurity", ${isInvoker('c')} as invoker,
    relowner::regrole::text as owner, pg_has_role(relowner, 'usage') as alterable,
    coalesce(${hasAnyRight('$2::name', 'c.oid')}, false) and (nspname = $1 or has_schema_privilege($2::name, relnamespace, 'usage')
      or exists (select from pg_depend where refclassid = 'pg_class'::regclass and refobjid = c.oid and classid = 'pg_rewrite'::regclass
        and (select ev_class from pg_rewrite where oid = objid) <> c.oid)) as reachable,
    coalesce(has_any_column_privilege($2::name, c.oid, 'insert, update') or has_table_privilege($2::name, c.oid, 'delete'), false) as writable
  from related, lateral (select * from pg_class where oid = related.oid offset 0) c,
    lateral (select nspname from pg_namespace where oid = relnamespace offset 0) n
  where relpersistence <> 't' and nspname <> '${ADOPTION_SCHEMA}' order by nspname, relname`;

/**
 * Reads the tables and views of a schema, ordered by name, without those of extensions. From other
 * schemas it adds their partitions, and whatever shows or changes their rows. `login` is the role of
 * requests, or `public` while there is none.
 */
export const readRelations = (query: Query, schema: string, login: string): Promise<Relation[]> =>
  query(RELATIONS, [schema, login]);

export const columnOf = ({ columns }: Relation, name: string): Column | undefined =>
  columns.find((column) => column.name === name);

export const primaryKeyOf = ({ indexes }: Relation): string[] | undefined =>
  indexes.find(({ primary }) => primary)?.columns as string[] | undefined;

/** The relation as a foreign key sees it: with its partitions, and without inheritance children. */
export const keyedRowsOf = ({ sql, partitioned }: Relation): string =>
  partitioned ? sql : `only ${sql}`;

/** The relation, and all that `next` leads to from it, directly or not. */
export function closureOf(start: Relation, next: (relation: Relation) => Relation[]): Relation[] {
  const found = new Set([start]);
  for (const relation of found) for (const each of next(relation)) found.add(each);
  return [...found];
}
