/** The channel on which the registry's triggers send change notifications. */
export const CHANNEL = 'leasehold';

/**
 * The steps that `upgradeFormat` runs to create and upgrade `leasehold`, the registry's schema. A
 * released step must never change.
 */
export const REGISTRY_FORMATS = [
  `
  create table leasehold.deployment (
    only_row boolean primary key default true check (only_row),
    id text not null,
    login_secret text not null
  );

  create table leasehold.tenants (
    key uuid primary key,
    id text collate "C" not null,
    name text not null,
    status text not null check (status in ('provisioning', 'active', 'suspended', 'deleted')),
    aliases text[] not null,
    limits jsonb not null,
    modules text[] not null,
    seeded text[] not null default '{}',
    created_at timestamptz not null default now()
  );
  create index on leasehold.tenants (id);
  create index on leasehold.tenants (lower(id));

  -- The ids and aliases of tenants that are not deleted.
  create table leasehold.names (
    name text collate "C" primary key,
    tenant uuid not null references leasehold.tenants on delete cascade
  );
  create unique index on leasehold.names (lower(name));
  create index on leasehold.names (tenant);

  create table leasehold.placements (
    id uuid primary key,
    store text not null,
    mode text not null check (mode in ('shared', 'schema', 'database')),
    server text,
    database text,
    schema text,
    connection text,
    trusted boolean not null,
    managed boolean not null,
    created boolean not null,
    login text,
    location text unique,
    migrations jsonb not null
  );
  create unique index on leasehold.placements (server, store) where mode = 'shared';

  create table leasehold.tenancies (
    tenant uuid references leasehold.tenants on delete cascade,
    store text,
    placement uuid not null references leasehold.placements,
    primary key (tenant, store)
  );
  create index on leasehold.tenancies (placement);

  create table leasehold.operations (
    id uuid primary key,
    kind text not null,
    tenant text,
    status text not null default 'queued' check (status in ('queued', 'running', 'succeeded', 'failed')),
    input jsonb not null,
    hidden jsonb,
    shared_on text[] not null,
    -- Of the modules of the instance that asked for it.
    version text not null,
    queue text not null generated always as (kind || '-' || version) stored,
    attempts integer not null default 0,
    state jsonb,
    progress jsonb,
    result jsonb,
    error jsonb,
    created_at timestamptz not null default now(),
    changed_at timestamptz not null default now(),
    finished_at timestamptz
  );
  create unique index on leasehold.operations (lower(tenant)) where finished_at is null;
  create index on leasehold.operations (finished_at);

  create table leasehold.audit (
    id bigint primary key generated always as identity,
    at timestamptz not null default now(),
    actor text not null,
    issuer text,
    action text not null,
    tenant text,
    details jsonb not null,
    outcome text,
    operation uuid
  );
  create index on leasehold.audit (at);
  create index on leasehold.audit (tenant, id);

  -- Tells every instance what to forget: the arguments are a kind and the column that names it.
  create function leasehold.announce() returns trigger language plpgsql as $$
  begin
    perform pg_notify('${CHANNEL}', tg_argv[0] || ':' || (to_jsonb(coalesce(new, old)) ->> tg_argv[1]));
    return null;
  end $$;
  create trigger announce after insert or update or delete on leasehold.names
    for each row execute function leasehold.announce('name', 'name');
  create trigger announce after update or delete on leasehold.tenants
    for each row execute function leasehold.announce('tenant', 'key');
  create trigger announce after insert or update or delete on leasehold.tenancies
    for each row execute function leasehold.announce('tenant', 'tenant');
  create trigger announce after update on leasehold.placements
    for each row when (old is distinct from new) execute function leasehold.announce('placement', 'id');
  create trigger announce after insert or update of status on leasehold.operations
    for each row execute function leasehold.announce('operation', 'id');
  `,
  // This step must be safe to repeat: it runs again after a dump of format 1 is restored over it.
  `
  -- What instances read in place of notifications, when a pooler keeps those from them.
  create table if not exists leasehold.notices (
    id uuid primary key default gen_random_uuid(),
    subject text not null,
    xid xid8 not null default pg_current_xact_id(),
    at timestamptz not null default clock_timestamp()
  );
  create index if not exists notices_xid on leasehold.notices (xid);
  create index if not exists notices_at on leasehold.notices (at);

  create or replace function leasehold.notify(changed text) returns void language plpgsql as $$
  begin
    perform pg_notify('${CHANNEL}', changed);
    insert into leasehold.notices (subject) values (changed);
    if current_setting('transaction_isolation') = 'read committed' then
      delete from leasehold.notices where id = any (array(
        select id from leasehold.notices where at < now() - interval '10 minutes' limit 10 for update skip locked));
    end if;
  end $$;

  create or replace function leasehold.announce() returns trigger language plpgsql as $$
  begin
    perform leasehold.notify(tg_argv[0] || ':' || (to_jsonb(coalesce(new, old)) ->> tg_argv[1]));
    return null;
  end $$;

  -- The instances that reach the registry through a pooler, and the locks that they hold.
  create table if not exists leasehold.instances (id uuid primary key, expires_at timestamptz not null);
  create table if not exists leasehold.locks (
    name text primary key,
    instance uuid not null references leasehold.instances on delete cascade
  );

  -- Every registration looks among the deleted tenants for its names.
  create index if not exists tenants_deleted on leasehold.tenants (key) where status = 'deleted';

  -- Set by a trigger, so that deletions by instances of format 1 have them too.
  alter table leasehold.tenants add if not exists deleted_at timestamptz,
    add if not exists was_suspended boolean;
  create or replace function leasehold.note_deletion() returns trigger language plpgsql as $$
  begin
    new.deleted_at := now();
    new.was_suspended := old.status = 'suspended';
    return new;
  end $$;
  create or replace trigger note_deletion before update of status on leasehold.tenants
    for each row when (new.status = 'deleted' and old.status <> 'deleted')
    execute function leasehold.note_deletion();
  `,
  // Safe to repeat, for the same reason.
  `
  alter table leasehold.operations add if not exists cancelled_at timestamptz,
    -- Set while an operation that has ended still needs cleaning up: the time of the next try.
    add if not exists clean_up_at timestamptz;
  create index if not exists operations_clean_up on leasehold.operations (clean_up_at)
    where clean_up_at is not null;
  `,
  // Safe to repeat. The default is for the tenants that instances of earlier formats register.
  `alter table leasehold.tenants add if not exists metadata jsonb not null default '{}';`,
  // Safe to repeat. It is null in the placements that instances of earlier formats make.
  `alter table leasehold.placements add if not exists views boolean;`,
  // Safe to repeat. It is only a cache: without its row, a placement is checked again.
  `create table if not exists leasehold.passed_checks (
    placement uuid primary key references leasehold.placements on delete cascade,
    digest text not null,
    findings jsonb not null
  );`,
  // Safe to repeat. A deleted tenant keeps its key, but does not keep another from taking it.
  `
  alter table leasehold.tenants add if not exists adopted_key text collate "C";
  create unique index if not exists tenants_adopted_key on leasehold.tenants (adopted_key)
    where status <> 'deleted' and adopted_key is not null;
  `,
];
