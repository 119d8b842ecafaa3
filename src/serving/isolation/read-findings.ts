import type { Query } from '../../postgres/query.ts';
import { objectsIn } from '../../postgres/search-path.ts';
import { SEARCH_SCHEMA, type SearchView } from '../../postgres/search-views.ts';
import type { CheckFindings } from '../../registry/passed-check-store.ts';
import { searchViewsOf } from './search-view-sql.ts';

/**
 * The indexed columns of the table `t`, but for those whose every comparison is leakproof. A text
 * column counts for the sake of `like`, and a time because it may be compared with a date.
 */
export const SEARCH_COLUMNS = `
  select distinct attname::text from pg_index x, pg_attribute
  where indrelid = t.oid and attrelid = t.oid and attnum > 0 and attname <> 'tenant_id'
    and case when attnum = any (indkey::int2[])
      then atttypid <> all ('{uuid, int2, int4, int8, bool}'::regtype[])
      else exists (select from pg_depend where classid = 'pg_class'::regclass and objid = indexrelid
        and refobjid = t.oid and refobjsubid = attnum) end`;

const SEARCH_VIEWS = `
  select t.relname as table, format('${SEARCH_SCHEMA}.%I', v.relname) as view, array(${SEARCH_COLUMNS}) as columns
  from (${objectsIn('$1::text')}) o,
    lateral (select oid, relname from pg_class where oid = objid and relkind in ('r', 'p') offset 0) t,
    lateral (${searchViewsOf('t.oid')} offset 0) v
  where classid = 'pg_class'::regclass and has_table_privilege(v.oid, 'select')`;

const LIGHT_BINDING = `
  select where has_table_privilege(to_regclass('leasehold_catalog.light_binding'), 'select')
    and not exists (select from pg_extension where extnamespace <> 'pg_catalog'::regnamespace)`;

/** The SQL of `readFindings`. What another release found with other SQL is not reused. */
export const FINDINGS_SQL = SEARCH_VIEWS + LIGHT_BINDING;

/** Reads what the session's login may use in a placement. */
export async function readFindings(query: Query, schema: string): Promise<CheckFindings> {
  const searchViews = await query<SearchView>(SEARCH_VIEWS, [schema]);
  return { searchViews, lightBinding: (await query(LIGHT_BINDING)).length > 0 };
}
