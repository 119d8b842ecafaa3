import pg from 'pg';
import { LeaseholdError } from '../../errors.ts';
import type { Query } from '../../postgres/query.ts';
import { HAS_ADOPTION_SCHEMA } from './read-adopted-schema.ts';
import { ADOPTION_SCHEMA, IS_KEY_DEFAULT } from './sql/fragments.ts';

/** Selects each relation that has anything of `protect`, as `oid`. */
const TOUCHED_RELATIONS = `
  select c.oid from leasehold_adoption.relations join pg_class c on c.oid = relation
  union select polrelid from pg_policy where polname = 'leasehold_others'
  union select tgrelid from pg_trigger join pg_proc p on p.oid = tgfoid
    where pronamespace = 'leasehold_adoption'::regnamespace and tgparentid = 0
  union select adrelid from pg_attrdef where ${IS_KEY_DEFAULT}`;

/** The name `$2` may be given as the commands print it, with the schema `$1`. */
const IS_NAMED = `(nspname = $1 and $2 in (relname::text, format('%I.%I', nspname, relname)))`;

/**
 * The touched relations, or the table `$2` of the schema `$1` with its partitions and all whose
 * policies read one of those. A table comes after those that depend on it, which would otherwise
 * show every row for a moment.
 */
const TO_RELEASE = `
  with recursive touched as (${TOUCHED_RELATIONS}),
  chosen (oid, depth) as (
    select c.oid, 0 from touched join pg_class c using (oid) join pg_namespace n on n.oid = relnamespace
    where $2::text is null or ${IS_NAMED}
    union select dependent, depth + 1 from chosen, lateral (
      select inhrelid from pg_inherits where inhparent = chosen.oid
      union select polrelid from pg_depend join pg_policy p on p.oid = objid
      where classid = 'pg_policy'::regclass and refclassid = 'pg_class'::regclass and refobjid = chosen.oid
        and polrelid <> chosen.oid and polname ~ '^leasehold_') d (dependent))
  select format('%s.%I', relnamespace::regnamespace, relname) as sql
  from chosen join touched using (oid) join pg_class using (oid) group by 1 order by max(depth) desc, 1`;

export interface Undo {
  /** The relations that lose their guards, as SQL. */
  relations: string[];
  steps: string[];
}

/** The statements of `adopt undo`, for the whole schema or for one table. Each is atomic. */
export async function undoSteps(query: Query, schema: string, table?: string): Promise<Undo> {
  const present = (await query(`select where ${HAS_ADOPTION_SCHEMA}`)).length > 0;
  const rows = present ? await query<{ sql: string }>(TO_RELEASE, [schema, table]) : [];
  const relations = rows.map(({ sql }) => sql);
  const releases = relations.map(
    (sql) => `call ${ADOPTION_SCHEMA}.release(${pg.escapeLiteral(sql)})`,
  );
  if (table === undefined) {
    const revoke = `call ${ADOPTION_SCHEMA}.revoke_grants(null); delete from ${ADOPTION_SCHEMA}.applied`;
    const drop = `drop schema ${ADOPTION_SCHEMA} cascade`;
    return { relations, steps: present ? [revoke, ...releases, drop] : [] };
  }
  const named = `select from pg_class join pg_namespace n on n.oid = relnamespace where ${IS_NAMED}`;
  if ((await query(named, [schema, table])).length === 0)
    throw new LeaseholdError(
      'NOT_FOUND',
      `The schema ${schema} has no table or view named ${table}.`,
    );
  return { relations, steps: releases };
}
