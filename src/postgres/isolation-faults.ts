/** Something in a placement through which one tenant could reach another's rows. */
export interface IsolationFault {
  kind: 'role' | 'policy' | 'key' | 'view' | 'privilege';
  /** The role, table, key or view. */
  subject: string;
  problem: string;
  remedy: string;
}

/** The tenant policy's condition, as PostgreSQL prints it. */
const POLICY = `(tenant_id = (NULLIF(current_setting('leasehold.tenant'::text, true), ''::text))::uuid)`;

/**
 * Finds the faults of the schema `$1` for the login `$2`. It reads only system catalogs, so either
 * the owner or that login can run it.
 */
export const ISOLATION_FAULTS = `
  with relations as (
    select c.oid, c.relname, c.relkind, c.relowner, c.reloptions, c.relrowsecurity,
      c.relforcerowsecurity, a.attnum as tenant_column, format('%I.%I', $1::text, c.relname) as name
    from pg_class c
    left join pg_attribute a on a.attrelid = c.oid and a.attname = 'tenant_id' and not a.attisdropped
    where c.relnamespace = (select oid from pg_namespace where nspname = $1::text)
      and c.relkind in ('r', 'p', 'v', 'm')
      and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
  ),
  tenant_tables as (select * from relations where relkind in ('r', 'p') and tenant_column is not null),
  login as (select oid, rolname from pg_roles where rolname = $2::text)

  select 'role' as kind, r.rolname::text as subject,
    'gives requests superuser, BYPASSRLS or owner rights' as problem,
    'Give requests a login without them.' as remedy
  from login, pg_roles r
  where (r.rolsuper or r.rolbypassrls or r.oid in (select relowner from tenant_tables))
    and (r.oid = login.oid or pg_has_role(login.oid, r.oid, 'member')
      and not (select rolsuper from pg_roles where oid = login.oid))

  union all
  select 'policy', name, 'lacks its forced tenant policy',
    format('As the owner, run: call leasehold_catalog.protect(%L)', name)
  from tenant_tables t
  where not (relrowsecurity and relforcerowsecurity and exists (
    select from pg_policy where polrelid = t.oid and polname = 'leasehold_tenant' and polcmd = '*'
      and pg_get_expr(polqual, polrelid) = $q$${POLICY}$q$
      and starts_with(pg_get_expr(polwithcheck, polrelid), $q$(${POLICY} AND $q$)))

  union all
  select 'policy', t.name, format('has the permissive policy %I, which widens the tenant policy', polname),
    'Drop it, or create it AS RESTRICTIVE.'
  from tenant_tables t join pg_policy on polrelid = t.oid, login
  where polpermissive and polname <> 'leasehold_tenant'
    and exists (select from unnest(polroles) r where case when r = 0 then true else pg_has_role(login.oid, r, 'usage') end)

  union all
  select 'key', format('%s on %s', i.relname, t.name), 'is a unique key without tenant_id',
    'Make tenant_id its first column.'
  from tenant_tables t join pg_index x on x.indrelid = t.oid join pg_class i on i.oid = x.indexrelid
  where (x.indisunique or x.indisexclusion)
    and t.tenant_column <> all ((x.indkey::int2[])[0:x.indnkeyatts - 1])

  union all
  select 'key', format('%s on %s', k.conname, t.name), 'is a foreign key that can cross tenants',
    'Make tenant_id its first column, on both sides.'
  from tenant_tables t join pg_constraint k on k.conrelid = t.oid and k.contype = 'f'
  join tenant_tables other on other.oid = k.confrelid
  where k.confkey[array_position(k.conkey, t.tenant_column)] is distinct from other.tenant_column

  union all
  select 'view', name, 'reads tables with its owner''s rights',
    case relkind when 'v' then format('Run: alter view %s set (security_invoker)', name)
      else 'Use a table or a plain view: a materialized view has no policy.' end
  from relations, login
  where relkind in ('v', 'm') and has_any_column_privilege(login.oid, relations.oid, 'select')
    and not exists (select from pg_options_to_table(reloptions)
      where option_name = 'security_invoker' and option_value::boolean)

  union all
  select 'privilege', name, 'can be changed by requests past any policy',
    format('Run: revoke %s on %s from %I', rights, name, rolname)
  from relations, login, lateral (select case when tenant_column is null
    then 'insert, update, delete, truncate' else 'truncate' end as rights) forbidden
  where relkind in ('r', 'p') and has_table_privilege(login.oid, relations.oid, rights)
    and not pg_has_role(login.oid, relowner, 'member')`;

export const describeFault = ({ subject, problem, remedy }: IsolationFault): string =>
  `${subject} ${problem}. ${remedy}`;
