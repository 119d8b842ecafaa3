import { KEY_SETTING } from '../../../postgres/adopted-binding.ts';
import {
  ANNOUNCE,
  IS_KEY_DEFAULT,
  KEY_DEFAULT,
  ROUTINE,
  SEARCH_VIEWS,
  TAKE_TURN,
} from './fragments.ts';

/** The procedures that the steps of `adopt apply` and `adopt undo` call. */
export const CHANGE_ROUTINES = `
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
