const FORMAT = 1;

/** Creates the tables of `leasehold_adoption`. A later format must upgrade those of this one. */
export const TABLES = `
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
