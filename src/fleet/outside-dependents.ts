import { LeaseholdError } from '../errors.ts';
import { sqlStateOf } from '../postgres/database-errors.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { objectsIn } from '../postgres/search-path.ts';
import type { Placement } from '../tenants/records.ts';
import { listed } from './listed.ts';

/** What `drop schema $1 cascade` would take along, although it lies elsewhere. */
const DEPENDENTS = `
  with recursive place as (select oid from pg_namespace where nspname = $1::text),
  inside (classid, objid) as (
    select classid, objid from pg_depend where refclassid = 'pg_namespace'::regclass and refobjid = (table place)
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
  order by 1`;

const OTHER_PLACEMENTS = `
  select format('the placement in the schema %I', schema) as name from leasehold_catalog.placements where schema <> $1`;

/** Each foreign key from elsewhere, with a query for a row that refers to one of the tenant `$2`. */
const FOREIGN_KEYS = `
  select format('table constraint %I on %s.%I', conname, connamespace::regnamespace, relname) as name,
    confdeltype in ('c', 'n', 'd') as acts, row_security_active(conrelid) as hidden,
    format('select from %s r join %s t on %s where t.tenant_id = %L limit 1', conrelid::regclass, confrelid::regclass, (
      select string_agg(format('r.%I = t.%I', a.attname, b.attname), ' and ') from unnest(conkey, confkey) pair (own, other)
      join pg_attribute a on (a.attrelid, a.attnum) = (conrelid, own)
      join pg_attribute b on (b.attrelid, b.attnum) = (confrelid, other)), $2::text) as probe
  from (${objectsIn('$1::text')}) o, lateral (
    select distinct objid as id from pg_depend
    where (refclassid, refobjid) = (o.classid, o.objid) and classid = 'pg_constraint'::regclass and deptype = 'n') d,
    lateral (select * from pg_constraint where oid = id offset 0) k join pg_class c on c.oid = conrelid
  where contype = 'f' and conparentid = 0 and connamespace <> (select oid from pg_namespace where nspname = $1::text)
    and exists (select from pg_attribute where attrelid = confrelid and attname = 'tenant_id')`;

interface ForeignKey {
  name: string;
  /** Whether it deletes or changes the rows that refer to a deleted one. */
  acts: boolean;
  /** Whether policies may keep those rows from the owner. */
  hidden: boolean;
  probe: string;
}

/** A refusal that no further try can overcome. */
export class DependentsError extends LeaseholdError {}

/**
 * Throws if removing the tenant from the placement would drop or change anything outside it. The
 * session sees all of the tenant's rows. Without `created` storage it must be in no transaction.
 */
export async function checkNoOutsideDependents(
  client: OwnerSession,
  placement: Placement,
  key: string,
): Promise<void> {
  const names = await (placement.created
    ? droppedAlong(client, placement)
    : changedAlong(client, placement, key));
  if (names.length === 0) return;
  throw new DependentsError(
    'CONFLICT',
    `Removing the tenant from the schema ${placement.schema} would drop or change what lies outside it and depends on it: ${listed(names)}. Drop or detach that yourself, and try again.`,
  );
}

async function droppedAlong(client: OwnerSession, { schema, mode }: Placement): Promise<string[]> {
  const names: string[] = [];
  for (const text of mode === 'database' ? [DEPENDENTS, OTHER_PLACEMENTS] : [DEPENDENTS]) {
    const { rows } = await client.query<{ name: string }>(text, [schema]);
    names.push(...rows.map(({ name }) => name));
  }
  return names;
}

async function changedAlong(
  client: OwnerSession,
  { schema }: Placement,
  key: string,
): Promise<string[]> {
  const names: string[] = [];
  const { rows } = await client.query<ForeignKey>(FOREIGN_KEYS, [schema, key]);
  for (const { name, acts, hidden, probe } of rows) {
    const found = await client.query(probe).catch((error: unknown) => {
      if (sqlStateOf(error) !== '42501') throw error;
    });
    const unknown = !found || hidden;
    if (found?.rowCount || (unknown && acts)) names.push(name);
  }
  return names;
}
