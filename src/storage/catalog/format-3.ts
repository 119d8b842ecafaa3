/** What search views need. See `postgres/search-views.ts`. */
export const CATALOG_FORMAT_3 = `
  -- For migrations. It only marks the table, with a policy that allows nothing: the view
  -- is made once the migration is committed.
  create procedure leasehold_catalog.allow_search(target regclass, allowed boolean default true)
  language plpgsql set search_path = pg_catalog, pg_temp as $$
  declare
    marked boolean := exists (select from pg_policy where polrelid = target and polname = 'leasehold_search');
  begin
    if not exists (select from pg_attribute join pg_class c on c.oid = attrelid
      where attrelid = target and attname = 'tenant_id' and relkind in ('r', 'p')) then
      raise 'allow_search is for tables with a tenant_id column, and % is none', target;
    elsif allowed and not marked then
      execute format('create policy leasehold_search on %s to %s using (false)',
        target, (select relowner::regrole from pg_class where oid = target));
    elsif marked and not allowed then
      execute format('drop policy leasehold_search on %1$s; alter table %1$s force row level security', target);
    end if;
  end $$;

  -- A digest of all that a search view copies from its table. It survives a dump and a restore.
  create function leasehold_catalog.signature(target regclass, login name) returns text
  language plpgsql stable set search_path = pg_catalog, pg_temp set quote_all_identifiers = off as $$
  begin
    return left(encode(sha256(convert_to(row(target,
      array(select attname from pg_attribute where attrelid = target and attnum > 0 and not attisdropped order by attnum),
      exists (select from pg_policy where polrelid = target and not polpermissive),
      has_table_privilege(login, target, 'select'), has_table_privilege(login, target, 'update'),
      has_table_privilege(login, target, 'delete'))::text, 'UTF8')), 'hex'), 32);
  end $$;

  -- Fails if the table has changed since its search view was made, or is not the one that its name
  -- means in this transaction, or if operators cost nothing, which would undo the order of the
  -- view's conditions. It is called immutable so that it runs once, when a statement is
  -- planned. PostgreSQL plans again after any change to the table or to the search path.
  create function leasehold_catalog.assert_signature(target regclass, expected text) returns boolean
  language plpgsql immutable parallel safe as $$
  begin
    if pg_catalog.pg_table_is_visible(target)
      and pg_catalog.current_setting('cpu_operator_cost') operator(pg_catalog.<>) '0'
      and leasehold_catalog.signature(target, current_user) operator(pg_catalog.=) expected then
      return true;
    end if;
    raise 'the search view of % is out of date, or belongs to another placement', target using errcode = 'LH003';
  end $$;
`;
