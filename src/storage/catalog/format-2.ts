import { residentLock } from '../../postgres/binding.ts';

/**
 * This upgrade alters no table of format 1. Every open transaction of a tenant has read
 * `residents`, so altering that table would wait for all of them and block all new ones.
 */
export const CATALOG_FORMAT_2 = `
  -- What a placement says about a resident, for the day when the registry is older than the data.
  -- A resident that format 1 has brought in has no row here.
  create table leasehold_catalog.resident_details (
    tenant uuid,
    schema text collate "C",
    id text not null,
    name text not null,
    modules text[] not null,
    store text not null,
    mode text not null,
    created boolean not null,
    -- True from the start of a registration or an import until just before the tenant serves.
    unserved boolean not null,
    -- The import that made the tenant, and the attempt at a move that brought it here.
    operation text,
    move uuid,
    -- When it was last restored or attached, by the registry's clock. That cancels earlier purges.
    revived_at timestamptz,
    -- Why a whole copy is fenced and kept: its tenant was deleted and another has taken its id or an
    -- alias ('replaced'), or its tenant serves from another copy ('superseded').
    closed text check (closed in ('replaced', 'superseded')),
    primary key (tenant, schema),
    foreign key (tenant, schema) references leasehold_catalog.residents on delete cascade
  );
  create index on leasehold_catalog.resident_details (lower(id));

  -- A purge that takes several transactions begins by setting the state. From then on the copy may not be whole.
  create function leasehold_catalog.forget_closure() returns trigger language plpgsql
  set search_path = pg_catalog, pg_temp as $$
  begin
    update leasehold_catalog.resident_details set closed = null
    where tenant = new.tenant and schema = new.schema and closed is not null;
    return null;
  end $$;
  create trigger forget_closure after update of state on leasehold_catalog.residents
    for each row execute function leasehold_catalog.forget_closure();

  -- The ids that restored and attached tenants have now. Requests may read it, so it shows only hashes.
  create view leasehold_catalog.revived_ids as
    select schema, encode(sha256(convert_to(tenant::text, 'UTF8')), 'hex') as tenant,
      encode(sha256(convert_to(tenant::text || id, 'UTF8')), 'hex') as id
    from leasehold_catalog.resident_details where revived_at is not null;
  grant select on leasehold_catalog.revived_ids to public;
  create index on leasehold_catalog.resident_details (schema) where revived_at is not null;

  -- The imports whose tenant has been purged, which a restored registry must not run again.
  create table leasehold_catalog.purged_imports (operation text primary key);

  -- A digest of what the placement's first "migrations" migrations have made.
  create table leasehold_catalog.migrated_shapes (
    schema text collate "C" primary key references leasehold_catalog.placements on delete cascade,
    migrations integer not null,
    digest text not null
  );

  -- True while the owner migrates, copies, removes or dumps rows.
  create function leasehold_catalog.maintaining() returns boolean language sql stable
  return case when current_setting('leasehold.maintenance', true) = 'on'
    then has_table_privilege(session_user, 'leasehold_catalog.changes'::regclass, 'delete')
    else false end;

  -- The extensions that placements use. They are kept by name, as one may move to another schema.
  create table leasehold_catalog.extensions (name text collate "C" primary key);

  -- The schemas that are on every placement's search path, for the sake of their extensions.
  -- "offset 0" keeps the planner from scanning all schemas or all placements.
  create view leasehold_catalog.extension_schemas as
    select n.oid, nspname as name
    from (select distinct extnamespace from pg_extension
      where extnamespace <> 11 and (extnamespace = to_regnamespace('public')
        or extname::text = any (array(select name from leasehold_catalog.extensions)))) e,
      lateral (select oid, nspname from pg_namespace where oid = extnamespace offset 0) n
    where nspname = 'public'
      or not exists (select from leasehold_catalog.placements where schema = nspname::text offset 0);
  grant select on leasehold_catalog.extensions, leasehold_catalog.extension_schemas to public;

  -- As in format 1, but for the search path: it has other schemas only for extensions, and behind shadows.
  create or replace function leasehold_catalog.bind(wanted uuid, place text, timeout text)
  returns boolean language plpgsql security definer as $$
  declare
    found_state pg_catalog.text;
    found_move pg_catalog.text;
    holders pg_catalog.oid[];
    holder pg_catalog.oid;
    others pg_catalog.text;
  begin
    if pg_catalog.pg_try_advisory_xact_lock_shared(${residentLock('wanted', 'place')}) then
      if pg_catalog.current_setting('transaction_isolation') operator(pg_catalog.=) 'read committed'
        or pg_catalog.current_setting('transaction_read_only') operator(pg_catalog.=) 'on' then
        select state, move into found_state, found_move from leasehold_catalog.residents
        where tenant operator(pg_catalog.=) wanted and schema operator(pg_catalog.=) place;
      else
        -- The snapshot is older than the lock. Locking the row fails if a fence came in between.
        begin
          select state, move into found_state, found_move from leasehold_catalog.residents
          where tenant operator(pg_catalog.=) wanted and schema operator(pg_catalog.=) place for share;
        exception when serialization_failure then
          found_state := null;
        end;
      end if;
    end if;
    if found_state is null or found_state operator(pg_catalog.=) 'fenced' then
      raise 'the tenant does not live in this placement' using errcode = 'LH001';
    end if;
    if found_move is not null then
      perform pg_catalog.set_config('leasehold.move', found_move, true);
      -- As a replica the session would not fire the trigger that logs the changes.
      if pg_catalog.current_setting('session_replication_role') operator(pg_catalog.=) 'replica' then
        perform pg_catalog.set_config('session_replication_role', 'origin', true);
      end if;
    end if;
    -- The view is slow for a call in every transaction, so it is read only if an extension is
    -- outside both public and pg_catalog, whose OID is 11.
    holders := array(select extnamespace from pg_catalog.pg_extension
      where extnamespace operator(pg_catalog.<>) 11::pg_catalog.oid);
    if pg_catalog.cardinality(holders) operator(pg_catalog.>) 0 then
      if pg_catalog.to_regnamespace('public')::pg_catalog.oid operator(pg_catalog.=) all (holders) then
        holders := holders[1:1];
      else
        holders := array(select oid from leasehold_catalog.extension_schemas
          order by name operator(pg_catalog.=) 'public', name);
      end if;
      foreach holder in array holders loop
        continue when holder operator(pg_catalog.=) pg_catalog.to_regnamespace(pg_catalog.quote_ident(place))::pg_catalog.oid;
        if not pg_catalog.has_schema_privilege(session_user, holder, 'usage') then
          -- PostgreSQL skips the schema in silence. A type that it may cast, as citext to text, then gives wrong results.
          perform from pg_catalog.pg_cast join pg_catalog.pg_type t on t.oid operator(pg_catalog.=) castsource
          where castcontext operator(pg_catalog.=) 'i' and typtype operator(pg_catalog.=) 'b'
            and typnamespace operator(pg_catalog.=) holder;
          if found then
            raise 'the login may not use the schema %, which holds extensions', holder::pg_catalog.regnamespace using errcode = 'LH002';
          end if;
        end if;
        others := pg_catalog.format('%s, %s', coalesce(others, ', leasehold_table_shadows, leasehold_shadows'), holder::pg_catalog.regnamespace);
      end loop;
    end if;
    return pg_catalog.num_nulls(
      pg_catalog.set_config('leasehold.tenant', wanted::pg_catalog.text, true),
      pg_catalog.set_config('leasehold.schema', place, true),
      pg_catalog.set_config('statement_timeout', timeout, true),
      pg_catalog.set_config('search_path', pg_catalog.format('%I, pg_temp%s', place, others), true)
    ) operator(pg_catalog.=) 0;
  end $$;
`;
