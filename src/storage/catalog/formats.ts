import { CURRENT_TENANT, residentLock } from '../../postgres/binding.ts';
import { NOT_RESIDENT } from '../../postgres/database-errors.ts';
import { SCRUB_BODY } from '../../postgres/scrub.ts';
import { CATALOG_FORMAT_2 } from './format-2.ts';
import { CATALOG_FORMAT_3 } from './format-3.ts';
import { CATALOG_FORMAT_4 } from './format-4.ts';
import { CATALOG_FORMAT_5 } from './format-5.ts';

/**
 * With these settings a value has the same text on every server, and parses back to the same value.
 */
export const EXACT_TEXT = [
  `datestyle = 'ISO, YMD'`,
  `intervalstyle = 'postgres'`,
  `timezone = 'UTC'`,
  'extra_float_digits = 3',
  `bytea_output = 'hex'`,
  `lc_monetary = 'C'`,
].map((setting) => `set ${setting}`);

/** The SQL that upgrades `leasehold_catalog` to each format. A released entry is never edited. */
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
    -- The attempt at a move that this is the source or the target of.
    move uuid,
    primary key (tenant, schema)
  );
  create index on leasehold_catalog.residents (schema);

  -- The rows that a moving tenant has removed (-1) and added (1). A crash of the server empties
  -- it, but also ends the attempt, whose connection is never replaced.
  create unlogged table leasehold_catalog.changes (
    tenant uuid not null,
    move uuid not null,
    relation oid not null,
    sign smallint not null,
    image text collate "C" not null
  );
  create index on leasehold_catalog.changes (tenant);

  create table leasehold_catalog.migrations (
    schema text collate "C" references leasehold_catalog.placements on delete cascade,
    module text,
    name text,
    applied_at timestamptz not null default clock_timestamp(),
    primary key (schema, module, name)
  );

  -- Binds the transaction to a resident, or refuses. The shared lock is what a fence waits for,
  -- and whoever holds or awaits it exclusively turns new transactions away.
  -- A SET clause would undo the binding on return, so every name in here is qualified instead.
  create function leasehold_catalog.bind(wanted uuid, place text, timeout text)
  returns boolean language plpgsql security definer as $$
  declare
    found_state pg_catalog.text;
    found_move pg_catalog.text;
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
      raise 'the tenant does not live in this placement' using errcode = '${NOT_RESIDENT}';
    end if;
    if found_move is not null then
      perform pg_catalog.set_config('leasehold.move', found_move, true);
    end if;
    return pg_catalog.num_nulls(
      pg_catalog.set_config('leasehold.tenant', wanted::pg_catalog.text, true),
      pg_catalog.set_config('leasehold.schema', place, true),
      pg_catalog.set_config('statement_timeout', timeout, true),
      pg_catalog.set_config('search_path', pg_catalog.format('%I, public, pg_temp', place), true)
    ) operator(pg_catalog.=) 0;
  end $$;

  create function leasehold_catalog.scrub() returns void language plpgsql as $$${SCRUB_BODY}$$;

  create function leasehold_catalog.capture() returns trigger language plpgsql security definer
  set search_path = pg_catalog, pg_temp ${EXACT_TEXT.join(' ')} as $$
  declare
    attempt uuid := current_setting('leasehold.move');
  begin
    if tg_op <> 'INSERT' then
      insert into leasehold_catalog.changes values (old.tenant_id, attempt, tg_relid, -1, old::text);
    end if;
    if tg_op <> 'DELETE' then
      insert into leasehold_catalog.changes values (new.tenant_id, attempt, tg_relid, 1, new::text);
    end if;
    return null;
  end $$;
  revoke execute on function leasehold_catalog.capture from public;

  -- True while the owner copies or removes a tenant's rows as they are.
  create function leasehold_catalog.copying() returns boolean language sql stable
  return case when current_setting('leasehold.copying', true) = 'on'
    then has_table_privilege(session_user, 'leasehold_catalog.changes'::regclass, 'delete')
    else false end;

  -- Gives a tenant table its default, its forced policy, the policy that lets migrations in, and
  -- the trigger that records changes during a move.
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
    execute format($sql$create policy leasehold_maintenance on %s to %s
      using (current_setting('leasehold.maintenance', true) = 'on')$sql$,
      target, (select relowner::regrole from pg_class where oid = target));
    if (select relkind from pg_class where oid = target) = 'r' then
      execute format($sql$create or replace trigger leasehold_capture after insert or update or delete on %s
        for each row when (current_setting('leasehold.move', true) <> '')
        execute function leasehold_catalog.capture()$sql$, target);
    end if;
  end $$;
  `,
  CATALOG_FORMAT_2,
  CATALOG_FORMAT_3,
  CATALOG_FORMAT_4,
  CATALOG_FORMAT_5,
];
