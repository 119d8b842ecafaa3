import type { Query } from '../../postgres/query.ts';
import { objectsIn } from '../../postgres/search-path.ts';
import { allowsSearch, searchViewsOf } from '../../serving/isolation/search-view-sql.ts';
import { readCascadeTriggers } from './cascade-triggers.ts';

/** A tenant table that has a search view, should have one, or has an index that needs one. */
export interface SearchedTable {
  oid: number;
  name: string;
  /** Its name as SQL, with the schema. */
  sql: string;
  /** The indexes that row-level security keeps from serving the searches that they are made for. */
  blockedIndexes: string[];
  /** Whether it has a plain index that serves most conditions, but not all that it commonly gets. */
  hasPartlyBlockedIndex: boolean;
  /** Whether `allow_search` has been called for it. */
  allowed: boolean;
  forced: boolean;
  /** Whether it has a restrictive policy, which a search view would bypass. */
  restricted: boolean;
  /** The triggers that could see all of its rows, if its policy were not forced. */
  cascadeTriggers: string[];
  /** The names of its search views as SQL. More than one is left over from a change by hand. */
  views: string[];
}

/** Whether the table's policy must be forced, to keep a cascade's trigger from other tenants' rows. */
export const isExposedToTriggers = ({ forced, cascadeTriggers }: SearchedTable): boolean =>
  !forced && cascadeTriggers.length > 0;

/**
 * Whether the index `x` has an expression, is made for `like`, or has an operator that is not
 * leakproof. A B-tree or the like is not blocked by its operators for two different types alone.
 */
export const IS_BLOCKED = `indexprs is not null or exists (
  select from unnest(indclass::oid[], indcollation::oid[]) k (class, collated)
  join pg_opclass o on o.oid = class join pg_am m on m.oid = opcmethod
  where opcname ~ '_pattern_ops$'
    or opcname = 'text_ops' and amname = 'spgist'
    or opcname = 'text_ops' and amname = 'btree'
      and collated in ('pg_catalog."C"'::regcollation, 'pg_catalog."POSIX"'::regcollation)
    or exists (select from pg_amop
      where amopfamily = opcfamily and amoplefttype = opcintype and amoppurpose = 's'
        and (amoprighttype = opcintype or amname not in ('btree', 'hash', 'brin'))
        and not (select proleakproof from pg_operator p join pg_proc f on f.oid = oprcode where p.oid = amopopr)))`;

/**
 * Whether the index `x` is on one column beside the tenant's, which is a date or a time without a
 * zone. Comparing that with `now()` is not leakproof, because the types differ.
 */
const IS_PARTLY_BLOCKED = `not indisunique and (
  select count(*) = 1 and bool_and(atttypid in ('date'::regtype, 'timestamp'::regtype))
  from pg_attribute
  where attrelid = indrelid and attnum = any ((indkey::int2[])[0:indnkeyatts - 1]) and attname <> 'tenant_id')`;

const SEARCHED_TABLES = `
  select * from (
    select t.oid, t.relname as name, format('%I.%I', $1::text, t.relname) as sql,
      array(select (select relname::text from pg_class where oid = indexrelid) from pg_index x
        where indrelid = t.oid and not t.relispartition and (${IS_BLOCKED}) order by 1) as "blockedIndexes",
      exists (select from pg_index x where indrelid = t.oid and not t.relispartition
        and ${IS_PARTLY_BLOCKED}) as "hasPartlyBlockedIndex",
      ${allowsSearch('t.oid')} as allowed, relforcerowsecurity as forced,
      exists (select from pg_policy where polrelid = t.oid and not polpermissive offset 0) as restricted,
      array(select format('%s.%I', relnamespace::regnamespace, relname) from (${searchViewsOf('t.oid')}) v) as views
    from (${objectsIn('$1::text')}) o, lateral (select * from pg_class where oid = objid offset 0) t
    where classid = 'pg_class'::regclass
      and exists (select from pg_policy where polrelid = t.oid and polname = 'leasehold_tenant' offset 0)
    offset 0) tables
  where allowed or views <> '{}' or "blockedIndexes" <> '{}' or "hasPartlyBlockedIndex" order by oid`;

export async function readSearchedTables(query: Query, schema: string): Promise<SearchedTable[]> {
  const tables = await query<Omit<SearchedTable, 'cascadeTriggers'>>(SEARCHED_TABLES, [schema]);
  const triggers = tables.length > 0 ? await readCascadeTriggers(query, schema) : [];
  return tables.map((table) => ({
    ...table,
    cascadeTriggers: triggers
      .filter(({ reaches }) => reaches.includes(table.name))
      .map(({ name }) => name),
  }));
}
