import { CURRENT_TENANT, SCRUB_BODY } from './binding.ts';
import { NOT_RESIDENT } from './database-errors.ts';

/** The formats of `leasehold_catalog`, the schema that Leasehold keeps in each managed database. */
export const CATALOG_FORMATS = [
  `
  grant usage on schema leasehold_catalog to public;

  -- The schemas of this database that are placements, and whose they are.
  create table leasehold_catalog.placements (
    schema text collate "C" primary key,
    deployment text not null
  );

  create table leasehold_catalog.residents (
    tenant uuid,
    schema text collate "C" references leasehold_catalog.placements on delete cascade,
    state text not null default 'active' check (state in ('active', 'fenced')),
    primary key (tenant, schema)
  );
  create index on leasehold_catalog.residents (schema);

  create table leasehold_catalog.migrations (
    schema text collate "C" references leasehold_catalog.placements on delete cascade,
    module text,
    name text,
    applied_at timestamptz not null default clock_timestamp(),
    primary key (schema, module, name)
  );

  -- Binds the transaction to a resident, or refuses. The shared lock is what a fence waits for:
  -- it marks the resident, commits, and then takes the same lock exclusively.
  -- A SET clause would undo the binding on return, so every name in here is qualified instead.
  create function leasehold_catalog.bind(wanted uuid, place text, timeout text)
  returns boolean language plpgsql security definer as $$
  declare
    found_state pg_catalog.text;
  begin
    if pg_catalog.pg_try_advisory_xact_lock_shared(pg_catalog.uuid_hash_extended(wanted, 0)) then
      if pg_catalog.current_setting('transaction_isolation') operator(pg_catalog.=) 'read committed'
        or pg_catalog.current_setting('transaction_read_only') operator(pg_catalog.=) 'on' then
        select state into found_state from leasehold_catalog.residents
        where tenant operator(pg_catalog.=) wanted and schema operator(pg_catalog.=) place;
      else
        -- The snapshot is older than the lock. Locking the row fails if a fence came in between.
        select state into found_state from leasehold_catalog.residents
        where tenant operator(pg_catalog.=) wanted and schema operator(pg_catalog.=) place for share;
      end if;
    end if;
    if found_state is null or found_state operator(pg_catalog.=) 'fenced' then
      raise 'the tenant does not live in this placement' using errcode = '${NOT_RESIDENT}';
    end if;
    return pg_catalog.num_nulls(
      pg_catalog.set_config('leasehold.tenant', wanted::pg_catalog.text, true),
      pg_catalog.set_config('leasehold.schema', place, true),
      pg_catalog.set_config('statement_timeout', timeout, true),
      pg_catalog.set_config('search_path', pg_catalog.format('%I, public, pg_temp', place), true)
    ) operator(pg_catalog.=) 0;
  end $$;

  create function leasehold_catalog.scrub() returns void language plpgsql as $$${SCRUB_BODY}$$;

  -- Gives a tenant table its default, its forced policy, and the policy that lets migrations in.
  create procedure leasehold_catalog.protect(target regclass) language plpgsql as $$
  declare
    place name := (select nspname from pg_class c join pg_namespace n on n.oid = relnamespace where c.oid = target);
    own text := $own$tenant_id = ${CURRENT_TENANT}$own$;
  begin
    execute format($sql$alter table %s alter tenant_id set default ${CURRENT_TENANT},
      alter tenant_id set not null, enable row level security, force row level security$sql$, target);
    execute format('drop policy if exists leasehold_tenant on %s', target);
    execute format($sql$create policy leasehold_tenant on %s using (%s)
      with check (%2$s and current_setting('leasehold.schema', true) = %L)$sql$, target, own, place);
    execute format('drop policy if exists leasehold_maintenance on %s', target);
    execute format($sql$create policy leasehold_maintenance on %s to current_user
      using (current_setting('leasehold.maintenance', true) = 'on')$sql$, target);
  end $$;
  `,
];
