import t from 'tap';
import { readCatalogDigest } from '../../src/serving/isolation/catalog-digest.ts';
import { ISOLATION_FAULTS } from '../../src/serving/isolation/isolation-faults.ts';
import { eventually, MODES } from '../support/app.ts';
import { testDatabase } from '../support/postgres.ts';
import { only, startDeployment } from './setup.ts';

const PEEK = `create function public.peek() returns bigint security definer`;
const DROP_PEEK = 'drop function public.peek cascade';

// `s.` is the placement's schema. `harm` and `tidy` run as the superuser. The fault is mended by
// its own SQL, or else by `mend`, which does what its remedy says. `leak` counts rows that the
// login must not see while no tenant is bound.
const FAULTS = {
  'row-level security that is off': {
    harm: 'alter table s.items disable row level security',
    finds: /items lacks its forced tenant policy/,
    leak: 'select count(*) from s.items',
  },
  'a policy that is not forced': {
    harm: 'alter table s.items no force row level security',
    finds: /lacks its forced/,
  },
  'a dropped policy': {
    harm: 'drop policy leasehold_tenant on s.items',
    finds: /lacks its forced/,
  },
  'a widened policy': {
    harm: 'alter policy leasehold_tenant on s.items using (true)',
    finds: /lacks its forced/,
    leak: 'select count(*) from s.items',
  },
  'a policy that lets writes into another placement': {
    harm: `alter policy leasehold_tenant on s.items with check
      (tenant_id = nullif(current_setting('leasehold.tenant', true), '')::uuid and true)`,
    finds: /lacks its forced/,
  },
  'a second permissive policy': {
    harm: 'create policy open on s.items for select using (true)',
    finds: /permissive policy open/,
    leak: 'select count(*) from s.items',
  },
  'a maintenance policy that admits requests': {
    harm: 'alter policy leasehold_maintenance on s.items to public using (true)',
    finds: /permissive policy leasehold_maintenance/,
    leak: 'select count(*) from s.items',
  },
  ...Object.fromEntries(
    ['SUPERUSER', 'BYPASSRLS', 'CREATEROLE', 'REPLICATION'].map((attribute) => [
      `a login with ${attribute}`,
      {
        harm: `alter role LOGIN ${attribute}`,
        finds: new RegExp(`gives requests ${attribute}\\.`),
      },
    ]),
  ),
  ...Object.fromEntries(
    ['pg_read_server_files', 'pg_execute_server_program', 'pg_write_all_data'].map((role) => [
      `a member of ${role}`,
      { harm: `grant ${role} to LOGIN`, finds: new RegExp(`rights of ${role}`) },
    ]),
  ),
  'a bypassing role two memberships away': {
    harm: `create role OWNER_far bypassrls; create role OWNER_near noinherit in role OWNER_far;
      grant OWNER_near to LOGIN`,
    finds: /rights of \w+_far \(BYPASSRLS\)/,
    tidy: 'drop role OWNER_far, OWNER_near',
  },
  'a login that owns a table': {
    harm: 'create table s.mine (); alter table s.mine owner to LOGIN',
    finds: /gives requests owner rights/,
    mend: 'alter table s.mine owner to OWNER',
    tidy: 'drop table s.mine',
  },
  'a renamed tenant column': {
    harm: 'alter table s.leasehold_counters rename tenant_id to org',
    finds: /has lost its column tenant_id/,
    mend: 'alter table s.leasehold_counters rename org to tenant_id',
  },
  'a dropped tenant column': {
    harm: 'alter table s.leasehold_counters drop tenant_id cascade',
    finds: /has lost its column tenant_id/,
    mend: `alter table s.leasehold_counters add tenant_id uuid, add primary key (tenant_id, name);
      set role OWNER; call leasehold_catalog.protect('s.leasehold_counters')`,
  },
  'a unique key that only includes the tenant': {
    harm: 'create unique index skus on s.items (sku) include (tenant_id)',
    finds: /skus on .* unique key without tenant_id/,
    mend: 'drop index s.skus; create unique index skus on s.items (tenant_id, sku)',
  },
  'a foreign key that pairs the tenant with another column': {
    harm: 'alter table s.items add constraint crossed foreign key (shelf_id, tenant_id) references s.tags',
    finds: /crossed on .* can cross tenants/,
    mend: `alter table s.items drop constraint crossed,
      add constraint crossed foreign key (tenant_id, shelf_id) references s.tags`,
  },
  "a global table's foreign key to a tenant table": {
    harm: 'create table s.picks (a uuid, b uuid, constraint pick foreign key (a, b) references s.items)',
    finds: /from a global table to a tenant table/,
    mend: 'alter table s.picks drop constraint pick',
  },
  'a global table with a column that anyone may write': {
    harm: 'create table s.rates (rate int); grant update (rate) on s.rates to public',
    finds: /rates has no tenant_id, and can be changed/,
  },
  'the right to truncate': { harm: 'grant truncate on s.items to public', finds: /can be emptied/ },
  'the right to set a sequence': {
    harm: 'create sequence s.tickets; grant all on sequence s.tickets to LOGIN',
    finds: /tickets is a sequence that requests can set back/,
  },
  "a group's right to set an identity column's sequence": {
    harm: `create role OWNER_group; grant OWNER_group to LOGIN;
      alter table s.items add n int generated always as identity;
      grant update on sequence s.items_n_seq to OWNER_group`,
    finds: /items_n_seq is a sequence that requests can set back/,
    tidy: 'drop role OWNER_group',
  },
  'a login that owns a sequence': {
    harm: 'create sequence s.mine; alter sequence s.mine owner to LOGIN',
    finds: /gives requests owner rights/,
    mend: 'drop sequence s.mine',
  },
  "a superuser's view in another schema": {
    harm: 'create view public.every as table s.items; grant select on public.every to public',
    finds: /public.every reads tables with its owner's rights/,
    leak: 'select count(*) from public.every',
    tidy: 'drop view public.every',
  },
  "a plain role's view over a superuser's": {
    harm: `create role OWNER_plain; create view public.hidden as table s.items;
      grant select on public.hidden to OWNER_plain; create view public.shown as table public.hidden;
      alter view public.shown owner to OWNER_plain; grant select on public.shown to LOGIN`,
    finds: /public.shown reads tables/,
    leak: 'select count(*) from public.shown',
    tidy: 'drop view public.hidden cascade; drop role OWNER_plain',
  },
  'a view that can only be deleted from': {
    harm: 'create view public.every as table s.items; grant delete on public.every to LOGIN',
    finds: /public.every reads tables/,
    tidy: 'drop view public.every',
  },
  'a materialized view over a safe view': {
    harm: `create view public.safe with (security_invoker) as table s.items;
      create materialized view public.copy as table public.safe; grant select (sku) on public.copy to LOGIN`,
    finds: /public.copy is a materialized view/,
    leak: 'select count(sku) from public.copy',
    tidy: 'drop view public.safe cascade',
  },
  'a rule on a table in another schema': {
    harm: `create table public.bell (n int); grant insert on public.bell to LOGIN;
      create rule ring as on insert to public.bell do instead select count(*) from s.items`,
    finds: /ring on public.bell reaches tenant tables/,
    leak: 'insert into public.bell values (1)',
    tidy: 'drop table public.bell',
  },
  ...Object.fromEntries(
    Object.entries({
      'names the table': `language sql as 'select count(*) from s.items'`,
      'finds it on the search path': `language plpgsql set search_path = SCHEMA as 'begin return (select count(*) from "items"); end'`,
      'has a parsed body': 'begin atomic select count(*) from s.items; end',
      'builds its SQL': `language plpgsql as $$ declare n bigint;
        begin execute 'select count(*) from s.it' || 'ems' into n; return n; end $$`,
    }).map(([how, body]) => [
      `a definer function that ${how}`,
      {
        harm: `${PEEK} ${body}`,
        finds: /public.peek\(\) is SECURITY DEFINER/,
        leak: 'select public.peek() as count',
        tidy: DROP_PEEK,
      },
    ]),
  ),
  'a definer trigger that the login may not execute': {
    harm: `create function public.peek() returns trigger security definer language plpgsql
        as 'begin new.label := (select sku from s.items limit 1); return new; end';
      revoke execute on function public.peek from public;
      create trigger peek before insert on s.tags for each row execute function public.peek()`,
    finds: /public.peek\(\) is SECURITY DEFINER/,
    tidy: DROP_PEEK,
  },
  'a parent without the tenant column': {
    harm: `create table public.things (sku text); alter table s.items inherit public.things;
      grant select on public.things to LOGIN`,
    finds: /public.things is a partition, child or parent/,
    leak: 'select count(*) from public.things',
    tidy: 'alter table s.items no inherit public.things; drop table public.things',
  },
  'a partition in another schema': {
    harm: `create table public.old partition of s.events for values in (1); grant select on public.old to public;
      insert into s.events values (gen_random_uuid(), 1)`,
    finds: /public.old is a partition/,
    leak: 'select count(*) from public.old',
    tidy: 'drop table public.old',
  },
  'a partition without the policy': {
    harm: 'set role OWNER; create table s.recent partition of s.events for values in (2)',
    finds: /recent lacks its forced/,
  },
  "a hidden partition's own unique key": {
    harm: 'create table public.old partition of s.events (unique (year)) for values in (1)',
    finds: /on public.old is a unique key without/,
    mend: 'alter table public.old drop constraint old_year_key, add unique (tenant_id, year)',
  },
};

const HARMLESS = `
  create policy narrower on s.items as restrictive using (sku <> 'secret');
  create policy reports on s.items to pg_monitor using (true);
  create view public.mine with (security_invoker = on) as table s.items;
  create view public.private as table s.items;
  create view public.plain as table s.items; alter view public.plain owner to pg_signal_backend;
  create table public.items (sku text unique); create view public.theirs as table public.items;
  grant select on public.mine, public.plain, public.theirs to public;
  create table s.countries (code text primary key); grant select on s.countries to public;
  alter table s.tags add country text references s.countries;
  create index on s.items (sku); create unique index on s.items (lower(sku), tenant_id);
  create function public.other() returns bigint security definer language sql as 'select count(*) from public.items';
  create function public.line_items() returns text security definer language sql as $$select 'line_items'$$;
  create function public.closed() returns bigint security definer language sql as 'select count(*) from s.items';
  revoke execute on function public.closed from public;
  create function public.invoker() returns bigint language sql as 'select count(*) from s.items';
  create sequence s.tickets; grant usage, select on sequence s.tickets to LOGIN;
  create extension pg_trgm; grant pg_read_all_settings to LOGIN`;

async function startWithSchema(t, db?) {
  const app = await startDeployment(t, { db });
  await (
    await app.register('acme', { mode: 'schema' })
  )('POST', '/v1/items', { sku: 'a' });
  const placement = (await app.recordOf('acme')).placements.main;
  const words = { LOGIN: placement.login, OWNER: app.db.owner, SCHEMA: placement.schema };
  const fill = (text) =>
    text.replace(/\bs\./g, 'SCHEMA.').replace(/LOGIN|OWNER|SCHEMA/g, (word) => words[word]);
  /** As an instance asks: on the login's own connection. */
  const asLogin = (text, values?) => {
    const { servers, addresses } = app.runtime;
    const endpoint = servers.endpoint(addresses.request(placement), 'owner', 'main');
    return servers.withClient(endpoint, async (client) => (await client.query(text, values)).rows);
  };
  return {
    ...app,
    fill,
    run: (text) => app.db.sql(fill(text)),
    faults: () => asLogin(ISOLATION_FAULTS, [placement.schema, null]),
    digest: () => readCatalogDigest(asLogin, placement.schema, ''),
    leaked: (text) =>
      asLogin(fill(text)).then(
        (rows) => Number(rows[0]?.count ?? 0),
        (error) => (error.code === '42501' ? 0 : Promise.reject(error)),
      ),
  };
}

t.test('each way past isolation is found, and its remedy closes it', async (t) => {
  const { run, fill, faults, digest, leaked, asOwner, db, findings } = await startWithSchema(t);
  await asOwner(
    fill(`create table s.events (tenant_id uuid, year int) partition by list (year);
      call leasehold_catalog.protect('s.events')`),
  );
  for (const [name, { harm, finds, mend, leak, tidy }] of Object.entries(FAULTS)) {
    await t.test(name, async (t) => {
      const before = await digest();
      await run(harm);
      t.not(await digest(), before, 'so an earlier pass of the check no longer counts');
      if (leak) t.ok(await leaked(leak), 'rows leak');
      const found = await faults();
      const said = found.map(({ subject, problem }) => `${subject} ${problem}.`);
      only(t, said, finds);
      const { sql, remedy } = found[0];
      t.equal(sql === null, mend !== undefined, 'there is SQL unless judgement is needed');
      await (mend ? run(mend) : /as the owner/.test(remedy) ? asOwner(sql) : db.sql(sql));
      t.same(await faults(), []);
      if (leak) t.equal(await leaked(leak), 0, 'no rows leak');
      if (tidy) await run(tidy);
    });
  }
  t.same(await findings(), [], 'the remedies broke nothing else');
});

for (const owner of ['an ordinary owner', 'a superuser']) {
  t.test(`what cannot leak raises no alarm, with ${owner}`, async (t) => {
    const db = await testDatabase(t);
    if (owner === 'a superuser') await db.sql(`alter role ${db.owner} superuser`);
    const { run, faults, findings, register } = await startWithSchema(t, db);
    await register('shared');
    await register('own', { mode: 'database' });
    await run(HARMLESS);
    t.same(await faults(), []);
    t.same(await findings(), []);
  });
}

t.test('a placement with a fault stops serving until it is mended', async (t) => {
  const app = await startDeployment(t);
  const second = await startDeployment(t, { like: app });
  for (const mode of MODES) await app.register(mode, { mode });
  const statusOf = (id) =>
    Promise.all([app, second].map(async ({ as }) => (await as(id)('GET', '/v1/items')).status));
  const becomes = (id, status) =>
    eventually(async () => (await statusOf(id)).every((s) => s === status));

  for (const mode of MODES) {
    await t.test(mode, async (t) => {
      const { database, schema } = (await app.recordOf(mode)).placements.main;
      const asOwner = (text) => app.asOwner(text, database ?? undefined);
      await becomes(mode, 200);
      await asOwner(`alter table ${schema}.items disable row level security`);
      t.same(await statusOf(mode), [200, 200], 'the instances still trust their last check');
      const { sql } = only(t, await app.findings(), { check: 'isolation', tenants: [mode] });
      await becomes(mode, 503);
      t.match((await app.as(mode)('GET', '/v1/items')).body, { code: 'TENANT_UNAVAILABLE' });
      for (const other of MODES.filter((m) => m !== mode))
        t.same(await statusOf(other), [200, 200]);
      await asOwner(sql);
      await becomes(mode, 200);
      t.same(await app.findings(), []);
    });
  }

  await t.test(
    "a fault of the login is one finding, and stops all that it's used for",
    async (t) => {
      await app.db.sql(
        `alter role ${(await app.recordOf('shared')).placements.main.login} bypassrls`,
      );
      const { sql, tenants } = only(t, await app.findings(), { where: 'server main' });
      t.same(tenants, MODES.toSorted());
      for (const mode of MODES) await becomes(mode, 503);
      await app.db.sql(sql);
      for (const mode of MODES) await becomes(mode, 200);
    },
  );
});
