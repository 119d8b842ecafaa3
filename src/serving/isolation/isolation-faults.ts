import { IS_BEING_MIGRATED } from '../../postgres/migration-lock-key.ts';
import { allowsSearch, isIntactSearchView, PRINTED_TENANT } from './search-view-sql.ts';
import { isVouchedFunction } from './vouched.ts';

/** Something in a placement through which one tenant could reach another's rows. */
export interface IsolationFault {
  kind: 'role' | 'policy' | 'column' | 'key' | 'view' | 'rule' | 'function' | 'privilege';
  /** The role, table, key, view, rule, function or sequence. */
  subject: string;
  problem: string;
  remedy: string;
  /** A statement that fixes the fault. Null if the operator has to decide how to fix it. */
  sql: string | null;
}

/** The tenant policy's USING and WITH CHECK conditions, as `pg_get_expr` prints them. */
const OWN_ROWS = `(tenant_id = ${PRINTED_TENANT})`;
const OWN_WRITES = `(${OWN_ROWS} AND (current_setting('leasehold.schema'::text, true) = '%s'::text))`;

const inExtension = (catalog: string, oid: string): string =>
  `exists (select from pg_depend where classid = '${catalog}'::regclass and objid = ${oid} and deptype = 'e' offset 0)`;

/** Whether that row of `pg_class` is a view that reads with its caller's rights. */
export const isInvoker = (view: string): string =>
  `coalesce(${view}.reloptions::text ~* '[{,]security_invoker=(t|y|on|1)', false)`;

const tenantColumn = (table: string): string =>
  `(select attnum from pg_attribute where attrelid = ${table} and attname = 'tenant_id')`;

const nameOf = (relation: string): string =>
  `format('%s.%I', ${relation}.relnamespace::regnamespace, ${relation}.relname)`;

/** Escapes a name for use in a regular expression. */
const asPattern = (name: string): string => `regexp_replace(${name}, '\\W', '\\\\\\&', 'g')`;

/**
 * Whether requests have one of the privileges `onTable` on the relation, or one of `onColumns` on
 * any of its columns.
 */
const granted = (relation: string, onColumns: string, onTable: string): string =>
  `exists (select from requests where has_table_privilege(requests.oid, ${relation}, '${onTable}')
    or has_any_column_privilege(requests.oid, ${relation}, '${onColumns}'))`;

/** Whether the role is exempt from the tenant policy, or owns a tenant table and so can drop it. */
const canBypassPolicy = (role: string): string =>
  `(exists (select from pg_roles where oid = ${role} and (rolsuper or rolbypassrls))
    or exists (select from exempt where pg_has_role(${role}, exempt.oid, 'usage')))`;

// The common table expressions that the fault queries below select from. A database may hold
// thousands of placements, so each step starts from this placement's objects and follows an index.
// pg_class has no index by schema, so the tables are found through pg_depend. `offset 0` stops the
// planner from reordering the joins.
const COMMON_TABLES = `
  placement_schema as (select oid, nspowner from pg_namespace where nspname = $1::text),
  login as (select oid, rolname, rolsuper from pg_roles where rolname = coalesce($2::text, session_user)),
  catalog_owner as (select nspowner as oid from pg_namespace where nspname = 'leasehold_catalog'),
  relations as (
    select c.*, ${nameOf('c')} as name, ${tenantColumn('c.oid')} as tenant_column,
      exists (select from pg_policy where polrelid = c.oid
        and polname in ('leasehold_tenant', 'leasehold_maintenance') offset 0) as was_protected
    from pg_depend d, lateral (
      select oid, relname, relnamespace, relkind, relowner, reloptions, relrowsecurity, relforcerowsecurity
      from pg_class where oid = d.objid offset 0) c
    where d.refclassid = 'pg_namespace'::regclass and d.refobjid = (select oid from placement_schema)
      and d.classid = 'pg_class'::regclass and c.relkind in ('r', 'p', 'v', 'm', 'f', 'S')
      and not ${inExtension('pg_class', 'c.oid')}
  ),
  tenant_tables as (select * from relations where relkind in ('r', 'p') and tenant_column is not null),
  policies as (
    select t.name, p.* from tenant_tables t, lateral (select * from pg_policy where polrelid = t.oid offset 0) p
  ),
  exempt as (
    select relowner as oid from tenant_tables
    union select r from policies, unnest(polroles) r where polpermissive and r <> 0
  ),

  -- The tenant tables with their partitions and children (direction -1) and their parents (1).
  -- Each of these has its own policies and grants, but shows rows of the others.
  lineage (oid, direction) as (
    select oid, 0 from tenant_tables
    union select next.* from lineage, lateral (
      select inhrelid, -1 from pg_inherits where inhparent = lineage.oid and direction <= 0
      union all select inhparent, 1 from pg_inherits where inhrelid = lineage.oid and direction >= 0 offset 0) next
  ),
  family as (select unnest(array(select oid from lineage)) as oid),
  -- Every table or view that shows tenants' rows. "leaks" is true if it bypasses the tenant policy.
  row_sources (oid, leaks) as (
    select oid, oid not in (select oid from tenant_tables) from family
    union select oid, relkind <> 'v' or not ${isInvoker('relations')} from relations
      where relkind in ('v', 'm') or relkind = 'f' and tenant_column is not null
    union select v.oid, leaks or v.relkind = 'm' or not ${isInvoker('v')} and ${canBypassPolicy('v.relowner')}
      and not ${isIntactSearchView('v')}
    from row_sources, lateral (
      select (select ev_class from pg_rewrite where oid = objid and ev_type = '1') as reader from pg_depend
      where refclassid = 'pg_class'::regclass and refobjid = row_sources.oid and classid = 'pg_rewrite'::regclass offset 0
    ) d, lateral (select oid, relnamespace, relkind, relowner, reloptions from pg_class where oid = reader offset 0) v
  ),
  source_relations as (
    select c.*, ${nameOf('c')} as name, c.oid in (select oid from row_sources where leaks) as leaks
    from unnest(array(select distinct oid from row_sources)) w (oid), lateral (
      select oid, relname, relnamespace, relkind, reloptions from pg_class where oid = w.oid offset 0) c
  ),
  dependents as (
    select distinct classid, objid from source_relations w, lateral (
      select classid, objid from pg_depend where refclassid = 'pg_class'::regclass and refobjid = w.oid
        and deptype = 'n' and classid in ('pg_rewrite'::regclass, 'pg_proc'::regclass) offset 0) d
  ),

  -- The login and the roles that it is a member of. For a superuser that would be every role, so
  -- only the superuser itself is listed.
  memberships as (
    select r.* from login, pg_roles r
    where r.oid = login.oid or not login.rolsuper and pg_has_role(login.oid, r.oid, 'member')
  ),
  privileged_roles as (
    select * from (
      select oid, rolname,
        concat_ws(' ', case when rolsuper then 'SUPERUSER' end, case when rolbypassrls then 'BYPASSRLS' end,
          case when rolcreaterole then 'CREATEROLE' end, case when rolreplication then 'REPLICATION' end) as attributes,
        oid in (select relowner from relations union all select nspowner from placement_schema union all select oid from catalog_owner
          union all select datdba from pg_database where datname = current_database()) as owns,
        rolname in ('pg_read_server_files', 'pg_write_server_files', 'pg_execute_server_program',
          'pg_read_all_data', 'pg_write_all_data') as predefined
      from memberships where rolname <> 'pg_database_owner') roles
    where attributes <> '' or owns or predefined
  ),
  -- The roles whose privileges requests have. Empty if one of them is a privileged role: that is
  -- reported once, and would otherwise also show as a fault of every table.
  requests as (select oid, rolname from memberships where not exists (select from privileged_roles)),
  grantees as (select 'public, ' || string_agg(quote_ident(rolname), ', ') as list from requests)`;

const ROLES = `
  select 'role' as kind, format('The login %I', rolname) as subject,
    case when owns then 'gives requests owner rights' else 'gives requests ' || attributes end as problem,
    case when owns then 'Give requests a login that owns nothing, or transfer what this login owns '
        || 'to the role that runs migrations.'
      else 'Remove these attributes from the login, as a superuser.' end as remedy,
    case when not owns then format('alter role %I %s', rolname, regexp_replace(lower(attributes), '\\m', 'no', 'g')) end as sql
  from privileged_roles where oid = (select oid from login)

  union all
  select 'role', format('The login %I', login.rolname),
    format('gives requests the rights of %s', string_agg(format('%I (%s)', p.rolname,
      case when owns then 'an owner' when predefined then 'predefined' else attributes end), ', ' order by p.rolname)),
    'Revoke the login''s membership of that role, as a superuser.',
    format('revoke %s from %I granted by %s', m.roleid::regrole, login.rolname, m.grantor::regrole)
  from login join pg_auth_members m on m.member = login.oid
  join privileged_roles p on p.oid <> login.oid and pg_has_role(m.roleid, p.oid, 'member')
  group by login.rolname, m.roleid, m.grantor`;

const POLICIES = `
  select 'policy', name, 'lacks its forced tenant policy',
    'Restore the table''s policies, as the owner.',
    format('call leasehold_catalog.protect(%L)', name)
  from tenant_tables t
  where not (relrowsecurity and (relforcerowsecurity or ${allowsSearch('t.oid')}) and t.oid in (
    select polrelid from policies where polname = 'leasehold_tenant' and polcmd = '*'
      and pg_get_expr(polqual, polrelid) = $q$${OWN_ROWS}$q$
      and pg_get_expr(polwithcheck, polrelid) = format($q$${OWN_WRITES}$q$, replace($1::text, '''', ''''''))))
    -- A migration outside a transaction creates its tables before they are protected and granted.
    and (was_protected or not exists (table requests)
      or ${granted('t.oid', 'select, insert, update', 'delete, truncate')} or not ${IS_BEING_MIGRATED})

  union all
  select 'policy', name,
    format('has the permissive policy %I, which can expose other tenants'' rows', polname),
    case polname when 'leasehold_maintenance' then 'Restore the table''s policies, as the owner.'
      else 'Drop the policy, or create it AS RESTRICTIVE.' end,
    case polname when 'leasehold_maintenance' then format('call leasehold_catalog.protect(%L)', name)
      else format('drop policy %I on %s', polname, name) end
  from policies
  where polpermissive and polname <> 'leasehold_tenant' and polroles && (array(select oid from requests) || 0::oid)

  union all
  select 'column', name, 'has lost its column tenant_id',
    'Rename the column back, or restore it from a backup. '
      || 'Then call leasehold_catalog.protect() on the table.', null
  from relations where was_protected and tenant_column is null`;

const KEYS = `
  select 'key', format('%I on %s', (select relname from pg_class where oid = indexrelid), name),
    'is a unique key without tenant_id', 'Make tenant_id its first column.', null
  from source_relations t, lateral (select * from pg_index where indrelid = t.oid offset 0) x
  where t.oid in (select oid from lineage where direction <= 0) and (indisunique or indisexclusion)
    and ${tenantColumn('t.oid')} <> all ((indkey::int2[])[0:indnkeyatts - 1])

  union all
  select 'key', format('%I on %s', conname, name),
    case when tenant_column is null then 'is a foreign key from a global table to a tenant table'
      else 'is a foreign key that can cross tenants' end,
    case when tenant_column is null then 'Drop it, or make the table a tenant table.'
      else 'Make tenant_id its first column, on both sides.' end, null
  from relations t, lateral (
    select conname, conkey, confkey, ${tenantColumn('confrelid')} as other_column
    from pg_constraint where conrelid = t.oid and contype = 'f' and conparentid = 0 offset 0) k
  where other_column is not null and confkey[array_position(conkey, tenant_column)] is distinct from other_column`;

/**
 * Views, related tables, rules and functions that reach tenants' rows without the tenant policy.
 */
const POLICY_BYPASSES = `
  select case when relkind in ('v', 'm') then 'view' else 'privilege' end, name,
    case relkind when 'v' then 'reads tables with its owner''s rights'
      when 'm' then 'is a materialized view, which has no policy'
      when 'f' then 'is a foreign table, which has no policy'
      else 'is a partition, child or parent of a tenant table, and bypasses its policy' end,
    case relkind when 'v' then 'Set security_invoker on it, so that the tenant policy applies.'
      else 'Revoke the privileges that requests have on it.' end,
    case relkind when 'v' then format('alter view %s set (security_invoker = true)', name)
      else format('revoke all on %s from %s', name, (table grantees)) end
  from source_relations w
  where leaks and not ${isInvoker('w')} and ${granted('w.oid', 'select, insert, update', 'delete, truncate')}

  union all
  select 'rule', format('%I on %s', rulename, name), 'reaches tenant tables with its owner''s rights',
    'Replace the rule with a trigger.', format('drop rule %I on %s', rulename, name)
  from dependents, lateral (
    select rulename, ev_class, relowner, ${nameOf('c')} as name from pg_rewrite r join pg_class c on c.oid = ev_class
    where r.oid = objid and ev_type <> '1' offset 0) r
  where classid = 'pg_rewrite'::regclass and ${canBypassPolicy('relowner')}
    and ${granted('ev_class', 'insert, update', 'delete')}

  union all
  select 'function', name, 'is SECURITY DEFINER, and can reach tenant tables with its owner''s rights',
    'Make it SECURITY INVOKER, so that the tenant policy applies.',
    format('alter routine %s security invoker', name)
  from (
    select oid, proowner, prosrc, pronamespace, prorettype,
      format('%s.%I(%s)', pronamespace::regnamespace, proname, oidvectortypes(proargtypes)) as name
    from pg_proc p where prosecdef and prorettype <> 'event_trigger'::regtype
      and pronamespace::regnamespace::text <> 'leasehold_catalog' offset 0) f
  where not ${inExtension('pg_proc', 'f.oid')} and ${canBypassPolicy('proowner')} and not ${isVouchedFunction('f.oid')}
    -- A trigger fires even if the login has no EXECUTE privilege on its function.
    and case prorettype when 'trigger'::regtype
      then exists (select from pg_depend d join pg_trigger g on g.oid = d.objid
        where refclassid = 'pg_proc'::regclass and refobjid = f.oid and classid = 'pg_trigger'::regclass
          and (tgrelid in (select oid from family) or ${granted('tgrelid', 'insert, update', 'delete')}))
      else exists (select from requests where has_function_privilege(requests.oid, f.oid, 'execute')) end
    -- PostgreSQL records which tables a function reads only if its body is BEGIN ATOMIC. Any other
    -- body is searched for the tables' names. If the function is on the requests' search path, it
    -- is also searched for EXECUTE, because dynamic SQL can read any table.
    and (f.oid in (select objid from dependents where classid = 'pg_proc'::regclass)
      or prosrc ~* '\\mexecute\\M' and (pronamespace::regnamespace::text in ('public', quote_ident($1::text))
        or pronamespace in (select extnamespace from pg_extension, requests
          where extrelocatable and extnamespace <> 'pg_catalog'::regnamespace and has_schema_privilege(requests.oid, extnamespace, 'usage')))
      or prosrc ~* (select format('(^|[^\\w."]|\\m%s"?\\.)"?(%s)(?!\\w)', ${asPattern('$1::text')},
        string_agg(${asPattern('relname')}, '|')) from source_relations having count(*) > 0))`;

const PRIVILEGES = `
  select 'privilege', name, 'can be emptied by requests with TRUNCATE, which ignores policies',
    'Revoke TRUNCATE on it.',
    format('revoke truncate on %s from %s', name, (table grantees))
  from tenant_tables t where exists (select from requests where has_table_privilege(requests.oid, t.oid, 'truncate'))

  union all
  select 'privilege', name, 'is a sequence that requests can set back, so that ids would be given twice',
    'Revoke UPDATE on it. Requests need only USAGE.',
    format('revoke update on sequence %s from %s', name, (table grantees))
  from relations s
  where relkind = 'S' and exists (select from requests where has_table_privilege(requests.oid, s.oid, 'update'))

  union all
  select 'privilege', name, 'has no tenant_id, and can be changed by requests',
    'If it holds tenants'' rows, add that column. If it is a global table, make it read-only.',
    format('revoke insert, update, delete, truncate on %s from %s', name, (table grantees))
  from relations t
  where relkind in ('r', 'p', 'f') and tenant_column is null and not was_protected
    and ${granted('t.oid', 'insert, update', 'delete, truncate')}`;

/**
 * Finds the faults of the schema `$1` for the login `$2`, or for the session's own if that is null.
 * It reads only system catalogs, so either the owner or that login can run it.
 */
export const ISOLATION_FAULTS = `with recursive ${COMMON_TABLES}
  ${[ROLES, POLICIES, KEYS, POLICY_BYPASSES, PRIVILEGES].join('\n  union all')}`;

export const describeFault = ({ subject, problem, remedy, sql }: IsolationFault): string =>
  `${subject} ${problem}. ${remedy}${sql ? ` Run: ${sql};` : ''}`;
