import { CASTABLE_TYPES, holdsTables } from '../postgres/castable-types.ts';
import type { Query } from '../postgres/query.ts';
import type { Advice } from './report.ts';

/**
 * Lists the castable types that a schema's columns have, and that its search path lacks. A column
 * of a domain or an array counts with the type inside it.
 */
const TYPES_OFF_THE_PATH = `
  with recursive place as (select oid from pg_namespace where nspname = $1),
  hidden as (
    select oid, schema from (${CASTABLE_TYPES}) castable
    where schema <> (select oid from place)
      and (${holdsTables('schema')} or not has_schema_privilege($2, schema, 'usage'))),
  derived (oid, root) as (
    select oid, oid from hidden
    union select t.oid, root from derived
      join pg_depend on refclassid = 'pg_type'::regclass and refobjid = derived.oid and classid = refclassid
      join pg_type t on t.oid = objid and derived.oid in (typbasetype, typelem))
  select distinct typname as type, typnamespace::regnamespace::text as holder
  from derived join pg_type on pg_type.oid = root
  where exists (
    select from pg_depend join pg_attribute on attrelid = objid
    where refclassid = 'pg_namespace'::regclass and refobjid = (select oid from place)
      and classid = 'pg_class'::regclass and atttypid = derived.oid)`;

/** Describes the columns of an unmanaged schema that requests would compare as another type. */
export async function checkCastableTypes(
  query: Query,
  schema: string,
  login: string,
): Promise<Advice[]> {
  const types = await query<{ type: string; holder: string }>(TYPES_OFF_THE_PATH, [schema, login]);
  return types.map(({ type, holder }) => ({
    problem:
      `Requests compare ${type} columns as another type, and can miss rows. The type is in ` +
      `${holder}, which is not on their search path, because it has tables or ${login} may not use it.`,
    remedy:
      `Keep its extension in a schema without tables, grant ${login} usage on that schema, ` +
      'and restart the instances.',
  }));
}
