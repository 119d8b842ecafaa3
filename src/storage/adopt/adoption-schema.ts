import { hasAnyRight, KEY_SETTING, TABLES_CHANGED } from '../../postgres/adopted-binding.ts';

/** The schema in which an adopted database keeps what `adopt apply` has done to it. */
export const ADOPTION_SCHEMA = 'leasehold_adoption';

const FORMAT = 1;
/** With the wait for the other locks, this stays below two seconds. */
const LOCK_WAIT_MS = 1800;
const OTHER_LOCKS_WAIT_MS = 100;
const GIVE_UP_AFTER = '5 minutes';

/** Keeps two runs of `apply` or `undo`, and an instance's repairs, from interleaving their steps. */
export const TAKE_TURN = `perform pg_advisory_xact_lock(hashtextextended('${ADOPTION_SCHEMA}', 0))`;

/** Changes a relation that each request watches, so that every instance checks the tables again. */
const ANNOUNCE = 'grant select on leasehold_adoption.relations to public';

const ROUTINE =
  'language plpgsql set search_path = pg_catalog, pg_temp set quote_all_identifiers = off';

/** Selects each search view as `ev_class`, with its table as `searched`. */
export const SEARCH_VIEWS = `select distinct ev_class, refobjid as searched
          from pg_depend join pg_rewrite w on w.oid = objid join pg_class v on v.oid = ev_class
          where classid = 'pg_rewrite'::regclass and refclassid = 'pg_class'::regclass and refobjid <> ev_class
            and relnamespace = to_regnamespace('leasehold_adoption')`;

const TABLES = `
  create schema if not exists leasehold_adoption;
  create table if not exists leasehold_adoption.formats (format integer primary key);
  if exists (select from leasehold_adoption.formats where format > ${FORMAT}) then
    raise 'The schema leasehold_adoption was made by a newer Leasehold.';
  end if;
  insert into leasehold_adoption.formats values (${FORMAT}) on conflict do nothing;

  -- Has a row from the end of the first "apply" until the start of "undo".
  create table if not exists leasehold_adoption.applied (schema name primary key);
  -- The roles that requests log in as. The policies restrict these and no others.
  create table if not exists leasehold_adoption.logins (login name primary key);
  create table if not exists leasehold_adoption.relations (
    relation regclass primary key,
    kind text not null check (kind in ('tenant', 'global', 'view', 'closed')),
    rights text[] not null,
    -- Digests of which rows a tenant gets, and of all that was installed.
    rule text not null,
    version text not null,
    -- What describe() gave just afterwards.
    stored text not null,
    printed text not null,
    -- How it was before.
    had_row_security boolean not null,
    former_invoker text
  );
  -- Keyed by their text, since a new partition or a copy of a table gets the default too.
  create table if not exists leasehold_adoption.defaults (installed text not null, former text);
  -- The rights that Leasehold has granted, on a relation or on a schema.
  create table if not exists leasehold_adoption.grants (
    login name not null, privilege text not null, relation regclass, schema name,
    unique nulls not distinct (relation, schema, login, privilege)
  );
  revoke all on schema leasehold_adoption from public;
  revoke all on leasehold_adoption.formats, leasehold_adoption.applied, leasehold_adoption.logins,
    leasehold_adoption.relations, leasehold_adoption.defaults, leasehold_adoption.grants from public;
  grant usage on schema leasehold_adoption to public;
  grant select on leasehold_adoption.applied, leasehold_adoption.logins, leasehold_adoption.relations to public;`;

/** The functions that policies and triggers call. */
const GUARDS = `
  -- Called immutable so that it runs when a statement is planned, and the rest of a policy can use
  -- indexes. PostgreSQL plans a statement under row-level security again for each role.
  create or replace function leasehold_adoption.is_request() returns boolean
  language plpgsql immutable parallel safe as $body$
  begin
    return exists (select from leasehold_adoption.logins where login operator(pg_catalog.=) current_user);
  end $body$;

  -- Immutable for the same reason: it fails even if the table is empty.
  create or replace function leasehold_adoption.refuse_requests(target regclass) returns boolean
  language plpgsql immutable parallel safe as $body$
  begin
    if leasehold_adoption.is_request() then
      raise insufficient_privilege using message = pg_catalog.format('permission denied for table %s, which is closed to requests', target);
    end if;
    return true;
  end $body$;

  -- A team's "drop ... cascade" can take a table's restrictive policy with it. This then fails while a
  -- request is planned. Unlike a query of pg_policy, it sees the catalog as it is now.
  create or replace function leasehold_adoption.require_policy(target regclass) returns boolean
  immutable parallel safe ${ROUTINE} as $body$
  begin
    return (pg_get_object_address('policy',
      (pg_identify_object_as_address('pg_class'::regclass, target, 0)).object_names || 'leasehold_adopted'::text, '{}')).objid is not null;
  end $body$;

  create or replace function leasehold_adoption.refuse_write() returns trigger ${ROUTINE} as $body$
  begin
    raise insufficient_privilege using message = format('permission denied for %s on table %s', tg_op, tg_table_name);
  end $body$;

  -- Fails as a foreign key does for a missing row, so that another tenant's row looks like none.
  create or replace function leasehold_adoption.missing(table_name text, key_name text, target text)
  returns boolean ${ROUTINE} as $body$
  begin
    raise foreign_key_violation using table = table_name, constraint = key_name,
      message = format('insert or update on table "%s" violates foreign key constraint "%s"', table_name, key_name),
      detail = format('Key is not present in table "%s".', target);
  end $body$;

  -- A digest of the relation's guards. The stored form survives a rename, and the printed one a restore.
  create or replace function leasehold_adoption.describe(target regclass, printed boolean) returns text
  stable ${ROUTINE} as $body$
  begin
    return encode(sha256(convert_to(row(
      (select row(relrowsecurity, reloptions::text ~* '[{,]security_invoker=(t|y|on|1)' is true) from pg_class where oid = target),
      array(select row(polname, polcmd, polpermissive, polroles,
          case when printed then pg_get_expr(polqual, polrelid) else polqual::text end,
          case when printed then pg_get_expr(polwithcheck, polrelid) else polwithcheck::text end)
        from pg_policy where polrelid = target and polname ~ '^leasehold_' order by polname),
      array(select row(tgname, tgtype, tgenabled in ('O', 'A'), (select prosrc from pg_proc where oid = tgfoid))
        from pg_trigger where tgrelid = target and tgname ~ '^leasehold_' and tgparentid = 0 order by tgname)
    )::text, 'UTF8')), 'hex');
  end $body$;

  create or replace function leasehold_adoption.is_intact(r leasehold_adoption.relations) returns boolean
  stable ${ROUTINE} as $body$
  begin
    return case when r.stored = leasehold_adoption.describe(r.relation, false) then true
      else r.printed = leasehold_adoption.describe(r.relation, true) end;
  end $body$;

  -- Fails if the transaction has used a relation that lost its guard after the transaction was bound.
  -- An older snapshot shows only that the relation's row has been replaced, by its xmax.
  create or replace function leasehold_adoption.assert_guarded(adopted name) returns boolean ${ROUTINE} as $body$
  declare
    next_xid int8 := pg_snapshot_xmax(pg_current_snapshot())::text;
  begin
    if exists (
      select from pg_locks l join pg_class c on c.oid = l.relation left join leasehold_adoption.relations r on r.relation = c.oid
      where pid = pg_backend_pid() and relnamespace = to_regnamespace(quote_ident(adopted))
        and relkind in ('r', 'p', 'v') and r.kind is distinct from 'global' and ${hasAnyRight('current_user', 'c.oid')}
        and (not relrowsecurity and reloptions::text ~* '[{,]security_invoker=(t|y|on|1)' is not true
          or c.xmax::text <> '0' and pg_xact_status(
            (next_xid + ((c.xmax::text::int8 - next_xid + 2147483648) & 4294967295) - 2147483648)::text::xid8) = 'committed'))
    then
      raise undefined_object using message = '${TABLES_CHANGED}';
    end if;
    return true;
  end $body$;

  grant execute on function leasehold_adoption.assert_guarded, leasehold_adoption.is_request, leasehold_adoption.refuse_requests,
    leasehold_adoption.require_policy, leasehold_adoption.missing, leasehold_adoption.describe, leasehold_adoption.is_intact to public;`;

const LOCKING = `
  -- Runs "change" with the relation locked. Other sessions queue behind a wait for that lock, so it
  -- waits briefly, lets them through and tries again. It does not retry in a transaction that has
  -- written already, whose earlier locks would stay held meanwhile.
  create or replace procedure leasehold_adoption.with_lock(target regclass, change text)
  ${ROUTINE} set lock_timeout = 0 as $body$
  declare
    deadline timestamptz := clock_timestamp() + case when pg_current_xact_id_if_assigned() is null
      then interval '${GIVE_UP_AFTER}' else interval '0' end;
  begin
    loop
      begin
        set local lock_timeout = ${LOCK_WAIT_MS};
        if (select relkind in ('r', 'p') from pg_class where oid = target) then
          -- The first lock blocks no query, and makes autovacuum give way.
          execute format('lock table %1$s in share update exclusive mode; lock table only %1$s', target);
          set local lock_timeout = ${OTHER_LOCKS_WAIT_MS};
          execute format('lock table %s', target);
        end if;
        execute change;
        return;
      exception when lock_not_available or deadlock_detected then
        if clock_timestamp() >= deadline then
          raise lock_not_available using message = format(
            'Could not lock %s, because other transactions kept using it. End the long ones, and run this again.', target);
        end if;
      end;
      perform pg_sleep(1);
    end loop;
  end $body$;`;

const GRANTS = `
  -- Takes back what was granted on one relation, or with null on everything.
  create or replace procedure leasehold_adoption.revoke_grants(target regclass) ${ROUTINE} as $body$
  declare
    g leasehold_adoption.grants;
  begin
    ${TAKE_TURN};
    update leasehold_adoption.relations set rights = '{}', version = '' where target is null or relation = target;
    for g in delete from leasehold_adoption.grants where target is null or relation = target returning * loop
      continue when not exists (select from pg_roles where rolname = g.login);
      if exists (select from pg_class where oid = g.relation) then
        execute format('revoke %s on %s from %I', g.privilege, g.relation, g.login);
      elsif exists (select from pg_namespace where nspname = g.schema) then
        execute format('revoke %s on schema %I from %I', g.privilege, g.schema, g.login);
      end if;
    end loop;
  end $body$;

  -- Puts the role under the policies, and then grants it what the relations' entries allow.
  create or replace procedure leasehold_adoption.admit(role_name name) ${ROUTINE} as $body$
  declare
    role_id oid := (select oid from pg_roles where rolname = role_name);
    g record;
  begin
    ${TAKE_TURN};
    insert into leasehold_adoption.logins values (role_name) on conflict do nothing;
    for g in
      with writable as (select relation from leasehold_adoption.relations where rights && '{insert, update}'),
      wanted (relation, privilege) as (
        select relation::oid, unnest(rights) from leasehold_adoption.relations
        union select ev_class, 'select' from (${SEARCH_VIEWS}) s
          where searched in (select relation from leasehold_adoption.relations where rights <> '{}')
        -- The sequences of the defaults, and those that only a function may use.
        union select s.oid, 'usage' from pg_class s where relkind = 'S' and (
          s.oid in (select refobjid from pg_depend join pg_attrdef a on a.oid = objid
            where classid = 'pg_attrdef'::regclass and refclassid = 'pg_class'::regclass and adrelid in (table writable))
          or relnamespace in (select n.oid from pg_namespace n join leasehold_adoption.applied on schema = nspname)
            and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = s.oid
              and deptype in ('a', 'i', 'e') and refobjid not in (table writable))))
      select relation::regclass, privilege from wanted join pg_class c on c.oid = relation
      where pg_has_role(relowner, 'usage')
        and not exists (select from aclexplode(relacl) where grantee = role_id and privilege_type = upper(privilege))
    loop
      execute format('grant %s on %s to %I', g.privilege, g.relation, role_name);
      insert into leasehold_adoption.grants values (role_name, g.privilege, g.relation) on conflict do nothing;
    end loop;
    for g in
      select nspname from pg_namespace n
      where (nspname in (table leasehold_adoption.applied) or oid in (select extnamespace from pg_extension where extrelocatable))
        and has_schema_privilege(oid, 'usage with grant option') and not has_schema_privilege(role_id, oid, 'usage')
    loop
      execute format('grant usage on schema %I to %I', g.nspname, role_name);
      insert into leasehold_adoption.grants values (role_name, 'usage', null, g.nspname) on conflict do nothing;
    end loop;
    ${ANNOUNCE};
  end $body$;`;

/** The default of a tenant column as PostgreSQL prints it. The group is the default that it had before. */
const KEY_DEFAULT = `'^COALESCE[(]+NULLIF[(]current_setting[(]''${KEY_SETTING}''::text, true[)], ''''::text[)][^,]*, (.*)[)]$'`;

/** Whether the row of `pg_attrdef` is such a default. */
export const IS_KEY_DEFAULT = `pg_get_expr(adbin, adrelid) ~ ${KEY_DEFAULT}`;

const CHANGES = `
  -- Puts the relation back as it was. The caller holds its lock.
  create or replace procedure leasehold_adoption.strip(target regclass) ${ROUTINE} as $body$
  declare
    was leasehold_adoption.relations;
    step text;
  begin
    delete from leasehold_adoption.relations where relation = target returning * into was;
    for step in
      select format('drop policy %I on %s', polname, target) from pg_policy where polrelid = target and polname ~ '^leasehold_'
      union all select format('drop trigger %I on %s', tgname, target) from pg_trigger
        where tgrelid = target and tgname ~ '^leasehold_' and tgparentid = 0
      union all select format('drop view %s', ev_class::regclass) from (${SEARCH_VIEWS}) s where searched = target
      -- The record has the former default to the letter. After a rename it no longer matches, and the text does.
      union all select format('alter table only %s alter %I %s', target, attname, coalesce('set default ' ||
          case when d.installed is null then substring(printed from ${KEY_DEFAULT}) else d.former end, 'drop default'))
        from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum) cross join pg_get_expr(adbin, adrelid) printed
          left join lateral (select * from leasehold_adoption.defaults where installed = printed limit 1) d on true
        where adrelid = target and printed ~ ${KEY_DEFAULT}
      union all select format('alter table %s disable row level security', target)
        where not coalesce(was.had_row_security, false) and (select bool_and(polname ~ '^leasehold_') from pg_policy where polrelid = target)
      union all select format('alter view %s %s', target, coalesce('set (' || was.former_invoker || ')', 'reset (security_invoker)'))
        where was.kind = 'view'
    loop
      execute step;
    end loop;
  end $body$;

  -- The caller holds the relation's lock.
  create or replace procedure leasehold_adoption.install(target regclass, kind text, rights text[], rule text,
    version text, statements text, key_column name, key_type text) ${ROUTINE} as $body$
  declare
    was pg_class;
    former text;
    step text;
  begin
    call leasehold_adoption.strip(target);
    -- A table that has become a partition still has row triggers of the names that it now inherits.
    for step in select format('drop trigger %I on %s', tgname, relid) from pg_partition_tree(target) join pg_trigger on tgrelid = relid
      where level > 0 and tgparentid = 0 and tgname ~ '^leasehold_(cascade|keys|deferred_keys|orphans)$'
    loop
      execute step;
    end loop;
    select * into was from pg_class where oid = target;
    if key_column is not null then
      former := (select pg_get_expr(adbin, adrelid) from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
        where adrelid = target and attname = key_column);
      execute format($sql$alter table only %s alter %I set default coalesce(nullif(current_setting('${KEY_SETTING}', true), '')::%s, (%s)::%3$s)$sql$,
        target, key_column, key_type, coalesce(former, (select pg_get_expr(typdefaultbin, 0)
          from pg_attribute join pg_type t on t.oid = atttypid where attrelid = target and attname = key_column), 'null'));
      insert into leasehold_adoption.defaults
        select pg_get_expr(adbin, adrelid), former from pg_attrdef where adrelid = target and ${IS_KEY_DEFAULT}
        except table leasehold_adoption.defaults;
    end if;
    if kind in ('tenant', 'closed') then
      -- The restrictive policies that follow bind only requests. This one leaves every other role the rows that it had.
      execute format('alter table %1$s enable row level security; create policy leasehold_others on %1$s using (
        case when leasehold_adoption.is_request() then leasehold_adoption.require_policy(%1$L) else %2$s end)',
        target, (not was.relrowsecurity)::text);
    end if;
    -- A key of a type like citext is compared by its extension's operator.
    perform set_config('search_path', (select concat_ws(', ', 'pg_catalog',
      string_agg(distinct extnamespace::regnamespace::text, ', '), 'pg_temp') from pg_extension), true);
    execute statements;
    insert into leasehold_adoption.relations values (target, kind, rights, rule, version,
      leasehold_adoption.describe(target, false), leasehold_adoption.describe(target, true), was.relrowsecurity,
      (select option from unnest(was.reloptions) option where option ~ '^security_invoker='));
  end $body$;

  -- Installs a relation's guards, unless it has them already. Nothing is granted yet.
  create or replace procedure leasehold_adoption.protect(target regclass, kind text, rights text[], rule text,
    version text, statements text, key_column name default null, key_type text default null, search_view text default null)
  ${ROUTINE} as $body$
  begin
    ${TAKE_TURN};
    if exists (select from leasehold_adoption.relations r
        where relation = target and r.version = protect.version and leasehold_adoption.is_intact(r))
      and (key_column is null or exists (select from pg_attrdef where adrelid = target and ${IS_KEY_DEFAULT}))
      and (search_view is null or to_regclass(search_view) is not null) then
      update leasehold_adoption.relations
        set stored = leasehold_adoption.describe(target, false), printed = leasehold_adoption.describe(target, true)
        where relation = target;
    else
      call leasehold_adoption.with_lock(target, format('call leasehold_adoption.install(%L, %L, %L, %L, %L, %L, %L, %L)',
        target, kind, rights, rule, version, statements, key_column, key_type));
    end if;
  end $body$;

  create or replace procedure leasehold_adoption.release(target regclass) ${ROUTINE} as $body$
  begin
    ${TAKE_TURN};
    call leasehold_adoption.with_lock(target, format(
      'call leasehold_adoption.revoke_grants(%1$L); call leasehold_adoption.strip(%1$L)', target));
    ${ANNOUNCE};
  end $body$;

  -- Before the relations are protected anew: closes those whose tenants will get other rows than
  -- until now, and releases those that need no guard any more. "rules" is keyed by their names.
  create or replace procedure leasehold_adoption.start(adopted name, rules jsonb) ${ROUTINE} as $body$
  declare
    r record;
  begin
    ${TAKE_TURN};
    if exists (select from leasehold_adoption.applied where schema <> adopted) then
      raise 'Another schema of this database is adopted. Run "leasehold adopt undo" first.';
    end if;
    for r in select relation, rule, wanted from leasehold_adoption.relations join pg_class c on c.oid = relation
      left join jsonb_each_text(rules) planned (name, wanted) on to_regclass(name) = relation
      where rule is distinct from wanted order by wanted nulls first
    loop
      if r.wanted is null then call leasehold_adoption.release(r.relation);
      else call leasehold_adoption.revoke_grants(r.relation);
      end if;
    end loop;
    delete from leasehold_adoption.relations where not exists (select from pg_class where oid = relation);
    delete from leasehold_adoption.grants where schema is null and not exists (select from pg_class where oid = relation);
  end $body$;

  -- Grants the logins that are known. One that is not is admitted when its first request arrives.
  create or replace procedure leasehold_adoption.finish(adopted name) ${ROUTINE} as $body$
  declare
    item text;
  begin
    ${TAKE_TURN};
    insert into leasehold_adoption.applied values (adopted) on conflict do nothing;
    for item in select login from leasehold_adoption.logins join pg_roles on rolname = login loop
      call leasehold_adoption.admit(item);
    end loop;
    for item in select p.oid::regprocedure from pg_proc p
      where pronamespace = 'leasehold_adoption'::regnamespace and proname ~ '^check_'
        and not exists (select from pg_depend where refclassid = 'pg_proc'::regclass and refobjid = p.oid)
    loop
      execute format('drop function %s', item);
    end loop;
    ${ANNOUNCE};
  end $body$;`;

/**
 * Creates `leasehold_adoption`, or brings its routines up to date. It is one statement, is safe to
 * repeat, and names no role, so that a team's migration tool can run it on any deployment. A later
 * format must upgrade the tables of this one.
 */
export const CREATE_ADOPTION_SCHEMA = `do $leasehold$ begin
  ${TAKE_TURN};
${[TABLES, GUARDS, LOCKING, GRANTS, CHANGES].join('\n')}
end $leasehold$`;

/** Selects each relation that has anything of `protect`, as `oid`. */
export const TOUCHED_RELATIONS = `
  select c.oid from leasehold_adoption.relations join pg_class c on c.oid = relation
  union select polrelid from pg_policy where polname = 'leasehold_others'
  union select tgrelid from pg_trigger join pg_proc p on p.oid = tgfoid
    where pronamespace = 'leasehold_adoption'::regnamespace and tgparentid = 0
  union select adrelid from pg_attrdef where ${IS_KEY_DEFAULT}`;
