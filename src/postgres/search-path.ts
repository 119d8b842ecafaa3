/*
 * A placement's SQL must not reach tables or functions in `public`. But extensions live there, and
 * a search path cannot include part of a schema. So `public` is on the path only if it holds an
 * extension, and then after schemas of *shadows*: empty types and functions that raise an error,
 * named after everything else in `public`. A name that the placement lacks then resolves to a
 * shadow, and the statement fails.
 */

/** Shadows of the tables, types and functions in `public` that belong to no extension. */
export const PUBLIC_SHADOWS = 'leasehold_shadows';
/**
 * Shadows of the placements' own tables, in case a table of the same name appears in `public`
 * later.
 */
export const TABLE_SHADOWS = 'leasehold_table_shadows';

export const PUBLIC_HAS_EXTENSIONS = `exists (select from pg_catalog.pg_extension
  where extnamespace operator(pg_catalog.=) pg_catalog.to_regnamespace('public')::pg_catalog.oid)`;

const idOf = (schema: string): string => `(select oid from pg_namespace where nspname = ${schema})`;

/** Selects the objects directly in a schema, using an index. `schema` is SQL for its name. */
export const objectsIn = (schema: string): string => `
  select classid, objid, exists (select from pg_depend e
    where (e.classid, e.objid) = (d.classid, d.objid) and e.deptype = 'e' offset 0) as in_extension
  from pg_depend d where refclassid = 'pg_namespace'::regclass and refobjid = ${idOf(schema)}
    and classid not in ('pg_extension'::regclass, 'pg_default_acl'::regclass)`;

/** The names of the relations, indexes and types among `objects`. */
const namesOf = (objects: string): string => `
  select name from (${objects}) o, lateral (
    select relname from pg_class where classid = 'pg_class'::regclass and oid = objid
    union all select relname from pg_index join pg_class c on c.oid = indexrelid
      where classid = 'pg_class'::regclass and indrelid = objid
    union all select typname from pg_type where classid = 'pg_type'::regclass and oid = objid offset 0) n (name)`;

/**
 * Whether a type is built in or belongs to an extension. Shadows use only such types: if a shadow
 * used a user's type, that type could no longer be dropped.
 */
const isStableType = (
  type: string,
): string => `exists (select from pg_type t where t.oid = ${type} and (
  typnamespace = 'pg_catalog'::regnamespace and (typtype <> 'p' or typname ~ '^any.')
  or coalesce(nullif(typelem, 0), t.oid) in (select objid from in_public where in_extension)))`;

/**
 * The type that a shadow uses in place of `type`. That is `type` itself or its domain's base type,
 * if one of them passes `isStableType`. Otherwise it is `cid`, to which no other type casts.
 */
const stableTypeFor = (type: string): string => `coalesce((
  with recursive bases (base) as (
    select ${type} union all select typbasetype from bases, pg_type where oid = base and typtype = 'd')
  select base from bases where ${isStableType('base')} limit 1),
  (select case typcategory when 'A' then 'cid[]' else 'cid' end::regtype::oid from pg_type where oid = ${type}))`;

/**
 * The parameter list of a shadow. A procedure's includes OUT parameters, since CALL passes those
 * too.
 */
const PARAMETERS = `(
  select coalesce(string_agg(concat_ws(' ', case mode when 'v' then 'variadic' when 'o' then 'out' end,
    quote_ident(nullif(name, '')), format_type(${stableTypeFor('type')}, null),
    case when n > total - pronargdefaults then 'default null' end), ', ' order by n), '')
  from (select *, row_number() over (order by position) as n, count(*) over () as total
    from unnest(coalesce(proallargtypes, proargtypes::oid[]), proargmodes, proargnames)
      with ordinality a (type, mode, name, position)
    where coalesce(mode, 'i') in ('i', 'b', 'v') or prokind = 'p') inputs)`;

const categoriesOf = (
  types: string,
): string => `array(select (select typcategory from pg_type where oid = type)
  from unnest(${types}::oid[]) with ordinality a (type, position) order by position)`;

/**
 * Whether the function `p` overloads a built-in one with similar argument types, like
 * `round(float8, int)`. Such a function gets no shadow, which would also catch calls meant for the
 * built-in one.
 */
export const OVERLOADS_BUILT_IN = `exists (select from pg_proc b
  where b.proname = p.proname and b.pronamespace = 'pg_catalog'::regnamespace
    and ${categoriesOf('b.proargtypes')} = ${categoriesOf('p.proargtypes')})`;

/**
 * Selects a value that changes when an object of `public` or its shadow is added, dropped or
 * renamed.
 */
export const PUBLIC_CONTENTS = `
  with in_public as (select classid, objid from (${objectsIn(`'public'`)}) o)
  select concat_ws(':', (select sum(objid::bigint) from in_public),
    (select sum(objid::bigint) from (${objectsIn(`'${PUBLIC_SHADOWS}'`)}) o),
    (select sum(hashtext(name)) from (${namesOf('table in_public')}) names)) as value`;

/**
 * Selects the statements that bring the shadows up to date for the placement in the schema `$1`.
 * There are none while `public` has no extension, unless `$2` says that it is about to get one. It
 * reads only system catalogs, so both the owner and the login of requests can run it.
 */
export const SHADOW_CHANGES = `
  with in_public as (${objectsIn(`'public'`)}),
  wanted_types (schema, name) as (
    select '${PUBLIC_SHADOWS}', name from (${namesOf('select * from in_public where not in_extension')}) names
    union select '${TABLE_SHADOWS}', relname from (${objectsIn('$1::text')}) o,
      lateral (select relname from pg_class where oid = objid and relkind in ('r', 'p', 'v') offset 0) c
    where classid = 'pg_class'::regclass
  ),
  extension_names as (${namesOf('select * from in_public where in_extension')}),
  types (schema, name) as (
    select '${PUBLIC_SHADOWS}', name from (${namesOf(objectsIn(`'${PUBLIC_SHADOWS}'`))}) names
    union all select '${TABLE_SHADOWS}', name from (${namesOf(objectsIn(`'${TABLE_SHADOWS}'`))}) names
  ),
  wanted_functions as (
    select distinct on (proname, types) p.*, array_to_string(array(select format_type(${stableTypeFor('type')}, null)
      from unnest(proargtypes::oid[]) with ordinality a (type, position) order by position), ', ') as types
    from in_public, lateral (select * from pg_proc where oid = objid offset 0) p
    where classid = 'pg_proc'::regclass and not in_extension and not ${OVERLOADS_BUILT_IN}
    order by proname, types, p.oid
  ),
  functions as (
    select p.* from (${objectsIn(`'${PUBLIC_SHADOWS}'`)}) o,
      lateral (select proname, oidvectortypes(proargtypes) as types from pg_proc where oid = objid offset 0) p
    where classid = 'pg_proc'::regclass
  ),
  changes (step, sql) as (
    select 1, format('drop type if exists %I.%I', schema, name) from types
    where case schema when '${PUBLIC_SHADOWS}' then (schema, name) not in (table wanted_types)
      else name in (table extension_names) end
    union all select 1, format('drop routine if exists ${PUBLIC_SHADOWS}.%I(%s)', proname, types)
    from functions where (proname, types) not in (select proname, types from wanted_functions)
    union all select 2, format('create type %I.%I as ()', schema, name) from wanted_types
    where (schema, name) not in (table types) and name not in (table extension_names)
    union all select 2, format('create %s ${PUBLIC_SHADOWS}.%I(%s) %s language plpgsql as %L',
      case prokind when 'p' then 'procedure' else 'function' end, proname, ${PARAMETERS},
      case when prokind = 'p' then ''
        when prorettype = 'trigger'::regtype or ${isStableType('prorettype')} then 'returns ' || format_type(prorettype, null)
        else 'returns void' end,
      format('begin raise undefined_function using message = %L; end',
        format('function %s does not exist in this placement', proname)))
    from wanted_functions where (proname, types) not in (table functions)
  )
  select sql from changes where ($2 or ${PUBLIC_HAS_EXTENSIONS}) and $1::text <> 'public' order by step`;

/**
 * Whether `public` holds an extension and the login may not use it. `login` is SQL for its name.
 */
export const lacksExtensionAccess = (login: string): string =>
  `case when ${PUBLIC_HAS_EXTENSIONS} then not has_schema_privilege(${login}, 'public', 'usage') else false end`;
