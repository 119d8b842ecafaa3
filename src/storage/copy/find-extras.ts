import { objectsIn } from '../../postgres/search-path.ts';
import { likelyRoleOf } from '../../postgres/role-of-login.ts';
import { readSchemaStripper } from '../schema-stripper.ts';
import { sequenceOptions } from '../sequences/tenant-sequences.ts';
import type { CopySession } from './copy-session.ts';
import { KEY_INDEX_PREFIX } from './key-indexes.ts';
import { summaryQuery } from '../summary-query.ts';

/**
 * A database object in a source or a target. Its name omits the placement's schema, so that the
 * names on both sides can be compared.
 */
interface SchemaObject {
  name: string;
  /** The table or type that it is part of. */
  parent: string | null;
  /** Text that compares across PostgreSQL versions, such as a function's body. */
  source: string | null;
  /** Text that PostgreSQL generates, which compares only within one major version. */
  definition: string | null;
  /** For a table without a tenant column: a query for a summary of its rows. */
  summary: string | null;
  /** For a partition: the table through which its rows are copied. */
  root: string | null;
}

/** SQL for a pattern that matches PostgreSQL's schemas and Leasehold's beside the placements. */
export const OWN_SCHEMAS = `'^(pg_|information_schema$|leasehold_(catalog|search|shadows|table_shadows)$)'`;

const IS_PART = `exists (select from pg_depend own
  where (own.classid, own.objid) = (d.classid, d.objid) and own.deptype in ('i', 'e', 'P') and own.objsubid = 0 offset 0)`;

const identify = (classid: string, objid: string): string =>
  `(select type || ' ' || identity from pg_identify_object(${classid}, ${objid}, 0))`;

/** Selects a phrase such as "2 large objects", if the database has any. */
export const LARGE_OBJECTS = `
  select count(*) || case count(*) when 1 then ' large object' else ' large objects' end
  from pg_largeobject_metadata having count(*) > 0`;

/**
 * Selects the objects in the schema `$1`, or with `$2` in its database, except grants to the login
 * `$3`.
 */
const SCHEMA_OBJECTS = `
  with recursive objects (classid, objid, parent) as (
    select classid, objid, null::text collate "C" from pg_namespace n, lateral (
      select * from pg_depend where refclassid = 'pg_namespace'::regclass and refobjid = n.oid offset 0) d
    where (nspname = $1::text or $2 and nspname !~ ${OWN_SCHEMAS}) and classid <> 'pg_extension'::regclass and not ${IS_PART}
    union select d.classid, d.objid, ${identify('o.classid', 'o.objid')} collate "C" from objects o, lateral (
      select * from pg_depend where (refclassid, refobjid) = (o.classid, o.objid) and deptype = 'a' offset 0) d
    where not ${IS_PART} and not exists (select from pg_depend
      where (classid, objid) = (d.classid, d.objid) and refclassid = 'pg_namespace'::regclass offset 0)
  ),
  columns as (
    select a.*, c.*, ${identify('classid', 'objid')} as owner
    from objects, lateral (select relkind, relispartition from pg_class where oid = objid offset 0) c, lateral (
      select attrelid, attname, attnotnull, attgenerated, attidentity, attacl from pg_attribute
      where attrelid = objid and attnum > 0 and not attisdropped offset 0) a
    where classid = 'pg_class'::regclass and relkind not in ('i', 'I')
  )
  select ${identify('classid', 'objid')} as name, parent,
    case classid when 'pg_proc'::regclass then (select prosrc from pg_proc where oid = objid)
      when 'pg_class'::regclass then ${sequenceOptions('objid')}
      when 'pg_type'::regclass then array(select enumlabel from pg_enum where enumtypid = objid order by enumsortorder)::text end as source,
    case classid when 'pg_constraint'::regclass then replace(pg_get_constraintdef(objid), ' NOT VALID', '')
      when 'pg_class'::regclass then coalesce(pg_get_indexdef(objid), pg_get_viewdef(objid)) end as definition,
    case classid when 'pg_class'::regclass then ${summaryQuery('objid')} end as summary,
    (select ${identify('classid', 'pg_partition_root(objid)')} from pg_class
      where classid = 'pg_class'::regclass and oid = objid and relispartition and relkind in ('r', 'p')) as root
  from objects
  where not exists (select from pg_constraint where classid = 'pg_constraint'::regclass and oid = objid and contype = 'n')
    and not exists (select from pg_policy where classid = 'pg_policy'::regclass and oid = objid and polname ~ '^leasehold_')
    and not exists (select from pg_trigger where classid = 'pg_trigger'::regclass and oid = objid and tgname = 'leasehold_capture')
    and not exists (select from pg_class where classid = 'pg_class'::regclass and oid = objid and relispartition and relname ~ '_leasehold_default$')
    and not exists (select from pg_class where classid = 'pg_class'::regclass and oid = objid and relkind = 'i' and relname ~ '^${KEY_INDEX_PREFIX}')
    and coalesce(parent, '') !~ '_leasehold_default"?$'

  union all select format('column %I of %s', attname, owner), owner,
    concat_ws(' ', attnotnull, attgenerated, attidentity, case when attidentity <> '' then
      ${sequenceOptions('pg_get_serial_sequence(attrelid::regclass::text, attname)::regclass')} end), null, null, null
  from columns where not relispartition and relkind in ('r', 'p')

  union all select distinct format('rights of %s on column %I of %s', grantee::regrole, attname, attrelid::regclass), owner, null, null, null, null
  from columns, aclexplode(attacl) join pg_roles r on r.oid = grantee
  where rolname is distinct from ${likelyRoleOf('$3')} and rolname !~ '^leasehold_'

  union all select distinct format('rights of %s on %s', grantee::regrole, objid::regclass), ${identify('classid', 'objid')}, null, null, null, null
  from objects, lateral (select relacl, relowner from pg_class where classid = 'pg_class'::regclass and oid = objid offset 0) c,
    aclexplode(relacl) join pg_roles r on r.oid = grantee
  where grantee <> relowner and rolname is distinct from ${likelyRoleOf('$3')} and rolname !~ '^leasehold_'

  union all select name, null, null, null, null, null from (
    select format('schema %I', nspname) from pg_namespace n where nspname <> $1::text and nspname !~ ${OWN_SCHEMAS}
      -- A schema that holds only extensions is no loss. The extensions are compared on their own.
      and (select bool_and(in_extension) from (${objectsIn('n.nspname')}) o) is not true
    union all (${LARGE_OBJECTS})
    union all select format('event trigger %I', evtname) from pg_event_trigger
    union all select format('publication %I', pubname) from pg_publication
    union all select format('foreign server %I', srvname) from pg_foreign_server) others (name)
  where $2`;

const EXTENSIONS = `
  select format('extension %I', extname) as name from pg_extension e join pg_namespace n on n.oid = extnamespace
  where $2 or nspname = $1::text`;

/**
 * Names the *extras* of a tenant's own schema or database: the objects that were created or changed
 * there by hand, and would be lost when it is dropped. The target has had the same migrations, so
 * the extras are whatever the source has and the target lacks.
 */
export async function findExtras(source: CopySession, target: CopySession): Promise<string[]> {
  const wholeDatabase = source.placement.mode === 'database';
  const inSource = await objectsOf(source, wholeDatabase);
  const inTarget = await objectsOf(target, false);
  const comparable = (await majorVersion(source)) === (await majorVersion(target));
  const extras: string[] = [];
  for (const object of inSource.values()) {
    const other = inTarget.get(object.name);
    if (!other) {
      if (object.root !== null && inTarget.has(object.root))
        extras.push(`${object.name} as a partition (its rows are kept)`);
      else if (object.parent === null || inTarget.has(object.parent)) extras.push(object.name);
    } else if (
      object.source !== other.source ||
      (comparable && object.definition !== other.definition)
    ) {
      extras.push(`changes to ${object.name}`);
    } else if ((await summarize(source, object)) !== (await summarize(target, other))) {
      extras.push(`changes to the rows of ${object.name}`);
    }
  }
  const installed = await extensionsIn(target, true);
  const lacking = (await extensionsIn(source, wholeDatabase)).filter(
    (name) => !installed.includes(name),
  );
  return [...extras, ...lacking];
}

async function objectsOf(
  { client, schema, placement }: CopySession,
  wholeDatabase: boolean,
): Promise<Map<string, SchemaObject>> {
  const { rows } = await client.query<SchemaObject>(SCHEMA_OBJECTS, [
    schema,
    wholeDatabase,
    placement.login ?? '',
  ]);
  const unqualified = await readSchemaStripper(client, schema);
  const local = (text: string | null): string | null => text && unqualified(text);
  const objects = rows.map((row) => ({
    ...row,
    name: local(row.name) ?? '',
    parent: local(row.parent),
    root: local(row.root),
    source: local(row.source),
    definition: local(row.definition),
  }));
  return new Map(objects.map((object) => [object.name, object]));
}

async function extensionsIn(
  { client, schema }: CopySession,
  wholeDatabase: boolean,
): Promise<string[]> {
  const { rows } = await client.query<{ name: string }>(EXTENSIONS, [schema, wholeDatabase]);
  return rows.map(({ name }) => name);
}

async function majorVersion({ client }: CopySession): Promise<number | undefined> {
  const text = `select current_setting('server_version_num')::int / 10000 as major`;
  return (await client.query<{ major: number }>(text)).rows[0]?.major;
}

async function summarize(
  { client }: CopySession,
  { summary }: SchemaObject,
): Promise<string | undefined> {
  return summary ? (await client.query<{ value: string }>(summary)).rows[0]?.value : undefined;
}
