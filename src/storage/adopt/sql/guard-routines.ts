import { hasAnyRight, TABLES_CHANGED } from '../../../postgres/adopted-binding.ts';
import { isInvoker } from '../../../serving/isolation/isolation-faults.ts';
import { ROUTINE } from './fragments.ts';

/** The functions that policies, triggers and isolation checks call. */
export const GUARD_ROUTINES = `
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
      (select row(relrowsecurity, ${isInvoker('c')}) from pg_class c where oid = target),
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
        and (not relrowsecurity and not ${isInvoker('c')}
          or c.xmax::text <> '0' and pg_xact_status(
            (next_xid + ((c.xmax::text::int8 - next_xid + 2147483648) & 4294967295) - 2147483648)::text::xid8) = 'committed'))
    then
      raise undefined_object using message = '${TABLES_CHANGED}';
    end if;
    return true;
  end $body$;

  grant execute on function leasehold_adoption.assert_guarded, leasehold_adoption.is_request, leasehold_adoption.refuse_requests,
    leasehold_adoption.require_policy, leasehold_adoption.missing, leasehold_adoption.describe, leasehold_adoption.is_intact to public;`;
