import type { Query } from '../../postgres/query.ts';
import { objectsIn } from '../../postgres/search-path.ts';
import { SEARCH_SCHEMA, SearchViews, type SearchView } from '../../postgres/search-views.ts';
import { searchViewsOf } from './search-view-sql.ts';

/**
 * The indexed columns of the table `t`, but for those whose every comparison is leakproof. A text
 * column counts for the sake of `like`, and a time because it may be compared with a date.
 */
const SEARCH_COLUMNS = `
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

/** The search views that the session's login may use in a placement, if there are any. */
export async function readSearchViews(
  query: Query,
  schema: string,
): Promise<SearchViews | undefined> {
  const views = await query<SearchView>(SEARCH_VIEWS, [schema]);
  return views.length > 0 ? new SearchViews(views) : undefined;
}
