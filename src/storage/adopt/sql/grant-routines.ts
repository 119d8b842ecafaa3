import { ANNOUNCE, ROUTINE, SEARCH_VIEWS, TAKE_TURN } from './fragments.ts';

/** The procedures that give the logins of requests their rights, and take them back. */
export const GRANT_ROUTINES = `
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
