import { LeaseholdError } from '../../errors.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { objectsIn } from '../../postgres/search-path.ts';
import type { Placement } from '../../registry/records.ts';
import { searchViewsOf } from '../../serving/isolation/search-view-sql.ts';
import { findAttachedRows } from './attached-rows.ts';
import { formatList } from '../../format-list.ts';
import { isAsMigrated } from '../catalog/migrated-shape.ts';

/**
 * Selects the objects outside the schema `$1` that `drop schema … cascade` would also drop, but for
 * the search views.
 */
const DEPENDENTS = `
  with recursive place as (select oid from pg_namespace where nspname = $1::text),
  inside (classid, objid) as (
    select classid, objid from pg_depend where refclassid = 'pg_namespace'::regclass and refobjid = (table place)
    union select t.classid, v.oid from (${objectsIn('$1::text')}) t, lateral (${searchViewsOf('t.objid')}) v
      where t.classid = 'pg_class'::regclass
    union select d.classid, d.objid from inside i, lateral (
      select * from pg_depend where (refclassid, refobjid) = (i.classid, i.objid) offset 0) d
    where (d.deptype <> 'n' or d.classid = 'pg_cast'::regclass) and not exists (
      select from pg_depend where (classid, objid) = (d.classid, d.objid)
        and refclassid = 'pg_namespace'::regclass and refobjid <> (table place) offset 0)
  )
  select distinct o.type || ' ' || o.identity as name
  from inside i, lateral (select * from pg_depend where (refclassid, refobjid) = (i.classid, i.objid) offset 0) d,
    -- A view depends on its tables by way of its rule.
    lateral (select ev_class from pg_rewrite where d.classid = 'pg_rewrite'::regclass and oid = d.objid and ev_type = '1'
      union all select null order by 1 limit 1) v (view),
    pg_identify_object(case when view is null then d.classid else 'pg_class'::regclass end, coalesce(view, d.objid), d.objsubid) o
  where (d.classid, d.objid) not in (table inside)
    -- An object that is dropped while this runs has no identity.
    and o.identity is not null
  order by 1`;

const OTHER_PLACEMENTS = `
  select format('the placement in the schema %I', schema) as name from leasehold_catalog.placements where schema <> $1`;

/** The publications that name the schema `$1` or one of its tables. */
const PUBLICATIONS = `
  select format('publication %I', pubname) as name from pg_publication p
  where p.oid in (
    select prpubid from pg_publication_rel
    where prrelid in (select objid from (${objectsIn('$1::text')}) o where classid = 'pg_class'::regclass)
    union all select pnpubid from pg_publication_namespace join pg_namespace n on n.oid = pnnspid where nspname = $1::text)
  order by 1`;

/**
 * Something outside depends on the tenant's tables. Retrying is useless until an operator removes
 * it.
 */
export class DependentsError extends LeaseholdError {}

/**
 * Throws if removing the tenant would drop or change anything that is not the tenant's, or leave
 * its rows in a child table elsewhere. `client` must see all of the tenant's rows. Unless
 * `placement.created` is true, it must not be in a transaction.
 */
export async function checkNoOutsideDependents(
  client: OwnerSession,
  placement: Placement,
  key: string,
): Promise<void> {
  const names = await (placement.created
    ? affectedByDrop(client, placement)
    : affectedByDelete(client, placement, key));
  if (names.length === 0) return;
  throw new DependentsError(
    'CONFLICT',
    `Removing the tenant from the schema ${placement.schema} would drop or change what depends on its tables: ${formatList(names)}. Drop or detach those objects yourself, and try again.`,
  );
}

async function affectedByDrop(
  client: OwnerSession,
  { schema, mode }: Placement,
): Promise<string[]> {
  const namesFrom = async (text: string): Promise<string[]> =>
    (await client.query<{ name: string }>(text, [schema])).rows.map(({ name }) => name);
  const dependents = await namesFrom(DEPENDENTS);
  // A publication in the tenant's own database is part of what is removed.
  if (mode === 'database') return [...dependents, ...(await namesFrom(OTHER_PLACEMENTS))];
  const publications = await namesFrom(PUBLICATIONS);
  // If nothing was changed by hand, the migrations published these tables, so they may be dropped.
  if (publications.length === 0 || (await isAsMigrated(client, schema ?? ''))) return dependents;
  return [...dependents, ...publications];
}

async function affectedByDelete(
  client: OwnerSession,
  { schema }: Placement,
  key: string,
): Promise<string[]> {
  const attachments = await findAttachedRows(client, schema ?? '', key);
  return attachments.map(({ name }) => name);
}
