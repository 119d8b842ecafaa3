import t from 'tap';
import { startApp } from '../../support/app.ts';
import { testDatabase } from '../../support/postgres.ts';
import { addNote, bodies, create, migrate, move, notes, sqlIn } from '../../support/notes.ts';

const LEGACY = `
  create table notes (body text); insert into notes values ('legacy');
  create table customers (id int primary key); insert into customers values (1);
  create index x on customers (id);
  create index y on customers (id);
  create view report as select 1 as n;
  create materialized view totals as select 1 as n;
  create sequence numbers;
  create type mood as enum ('calm');
  create domain amount as int;
  create function answer(n int, m int default 1) returns int language sql return 42;
  create function feel(mood) returns int language sql return 1;
  create function touch() returns trigger language plpgsql as $$ begin return new; end $$;
  create trigger touch before update on customers for each row execute function touch();
  create policy own on customers using (true);
  create procedure wipe() language sql as $$ delete from public.customers $$;
  create procedure sweep(out n int) language sql as $$ delete from public.customers; select 1 $$;
  create function double(amount) returns int language sql return 2;
  create function round(float8, int) returns numeric language sql return round($1::numeric, $2);
  create aggregate total(int) (sfunc = int4pl, stype = int);
  create collation plain from "C";
  create operator === (leftarg = int, rightarg = int, function = int4eq);
  create text search configuration words (copy = simple);
  create statistics pairs on id, (id + 1) from customers;
  grant select on notes, customers to public`;

const DROPS = `
  drop trigger if exists touch on customers;
  drop policy if exists own on customers;
  alter table if exists customers add extra int;
  alter index if exists x rename to z;
  alter sequence if exists numbers restart 5;
  drop index if exists x;
  drop statistics if exists pairs;
  drop view if exists report;
  drop materialized view if exists totals;
  drop sequence if exists numbers;
  drop function if exists feel;
  drop type if exists mood cascade;
  drop type if exists mood cascade;
  drop domain if exists amount;
  drop function if exists answer(int, int);
  drop routine if exists answer;
  drop procedure if exists wipe;
  drop aggregate if exists total(int);
  drop procedure if exists sweep();
  drop function if exists feel(mood);
  drop function if exists round(float8, int);
  select round(count(*), 1) from pg_am;
  drop collation if exists plain;
  drop operator if exists === (int, int);
  drop text search configuration if exists words;
  do $$ begin execute format('drop table if exists %I', 'custo' || 'mers'); end $$;
  reset all;
  drop table if exists notes`;

/** The older application's objects in `public` and their rows, to compare before and after. */
const STATE = `
  select array(select pg_describe_object(classid, objid, 0) from pg_depend d
      where refobjid = 'public'::regnamespace and classid <> 'pg_extension'::regclass and not exists (
        select from pg_depend e where e.objid = d.objid and e.deptype = 'e') order by 1) as objects,
    array(select relname || ' ' || relnatts from pg_class where relnamespace = 'public'::regnamespace order by 1) as relations,
    array(select tgname::text from pg_trigger where tgrelid = 'public.customers'::regclass
      union all select polname from pg_policy where polrelid = 'public.customers'::regclass) as parts,
    array(select maptokentype from pg_ts_config_map join pg_ts_config c on c.oid = mapcfg where cfgname = 'words' order by 1) as mappings,
    (select last_value from public.numbers), array(select body from public.notes) as notes,
    array(select id from public.customers) as customers`;

for (const extensions of [[], ['citext', 'pg_trgm']]) {
  await t.test(
    `with ${extensions.length} extensions in public, beside an older application`,
    async (t) => {
      const db = await testDatabase(t);
      await db.sql(`set role ${db.owner}; ${LEGACY}`);
      const before = await db.sql(STATE);
      let extra = 'select';
      const emails = `create table people (tenant_id uuid, email citext, primary key (tenant_id, email))`;
      const migrations = [
        { name: '001', up: `${DROPS}; ${create.up}; ${extensions.length ? emails : ''}` },
        { name: '002', transaction: false, up: DROPS.replace('exists notes', 'exists customers') },
        { name: '003', transaction: false, up: 'drop index concurrently if exists y' },
        {
          name: '004',
          transaction: false,
          up: `create index concurrently y on notes ${extensions.length ? 'using gin (body gin_trgm_ops)' : '(body)'}`,
        },
        { name: '005', up: ({ query }) => query(extra) },
      ];
      const app = await startApp(t, { db, modules: [{ ...notes(), extensions, migrations }] });
      const sql = (id, text) => app.withTenant(id, ({ em }) => em.execute(text));

      for (const mode of ['schema', 'shared']) {
        await t.test(`a ${mode} tenant's migrations find nothing of it`, async (t) => {
          await addNote(await app.register(mode, { mode }), 'own');
          t.same(await bodies(app.as(mode)), ['own']);
          t.same(await db.sql(STATE), before);
          if (extensions.length === 0) return;
          await sql(mode, `insert into people (email) values ('Ann@Example.com')`);
          t.equal(
            (await sql(mode, `select from people where email = 'ann@example.com'`)).length,
            1,
          );
          t.same(await sql(mode, `select similarity('a', 'a') as n`), [{ n: 1 }]);
        });
      }

      await t.test('a migration that needs something of it fails', async (t) => {
        for (extra of [
          'delete from customers',
          'truncate customers',
          'call wipe()',
          'call sweep(null)',
          `select feel('calm')`,
          'select double(1)',
          `select nextval('numbers')`,
          'select answer(n => 1)',
          'alter table notes add n int default answer(1)',
          'alter table notes add m mood',
          'alter table notes add m amount[]',
          'alter table notes add c int references customers',
          'create table more (tenant_id uuid primary key, like customers)',
          'create trigger touch before update on notes for each row execute function touch()',
          'alter type mood rename to feeling',
          `comment on function answer is 'x'`,
          'alter text search configuration words drop mapping for word',
        ]) {
          const { status, body } = await app.admin('POST', '/admin/tenants', {
            id: 'x',
            mode: 'schema',
          });
          t.match(
            [status, body.detail],
            [422, /does not exist|could not find|composite type/],
            extra,
          );
        }
        extra = 'select';
        t.same(await db.sql(STATE), before);
      });

      await t.test('a request reads nothing of it', async (t) => {
        await addNote(await app.register('reader', { mode: 'schema' }), 'own');
        await addNote(await app.register('sharer', { mode: 'shared' }), 'own');
        for (const text of [
          'table customers',
          'select answer(1)',
          `select feel('calm')`,
          `select 'calm'::mood`,
        ])
          await t.rejects(
            sql('reader', text),
            { code: /^(42P01|42809|42883|42725|42704|22P02)$/ },
            text,
          );
        t.same(await sql('reader', 'select round(count(*), 1)::int as n from notes'), [{ n: 1 }]);
        t.same(
          await sql('reader', 'select id from public.customers'),
          [{ id: 1 }],
          'unless it says so',
        );
        t.match(await move(app, 'reader', { mode: 'database' }), { status: 'succeeded' });
        await sqlIn(app, 'sharer', 'drop table notes');
        t.equal((await app.as('sharer')('GET', '/v1/notes')).status, 500);
      });
    },
  );
}

await t.test('a tenant in public is safe from the others, and they from it', async (t) => {
  const up = `drop table if exists notes; ${create.up}`;
  const module = { ...notes(), extensions: ['citext'], migrations: [{ name: '001', up }] };
  const app = await startApp(t, { modules: [module] });
  await addNote(await app.register('early', { mode: 'schema' }), 'early');
  await addNote(await app.register('first', { schema: 'public' }), 'first');
  await sqlIn(app, 'early', 'drop table notes');
  t.equal((await app.as('early')('GET', '/v1/notes')).status, 500);
  await addNote(await app.register('second', { mode: 'schema' }), 'second');
  t.same(await bodies(app.as('first')), ['first']);
});

await t.test(
  'a migration can install an extension itself, and name public on purpose',
  async (t) => {
    const app = await startApp(t, { modules: [notes()] });
    await app.db.sql(`set role ${app.db.owner}; ${LEGACY}`);
    await addNote(await app.register('acme', { mode: 'schema' }), 'own');
    const up = `create extension if not exists citext schema public; drop table if exists customers;
    alter table notes add old citext default public.answer(1); update notes set old = (select body from public.notes)`;
    const newer = await startApp(t, { like: app, modules: [notes({ name: '002', up })] });
    t.match(await migrate(newer), { status: 'succeeded' });
    t.match((await newer.as('acme')('GET', '/v1/notes')).body, [{ old: 'legacy' }]);
    t.same(await app.db.sql('table public.customers'), [{ id: 1 }]);
  },
);

await t.test('a shadow gives way to an extension that brings its name', async (t) => {
  const module = { ...notes(), extensions: ['citext'] };
  const app = await startApp(t, { modules: [module] });
  await app.db.sql(`create function similarity(text, text) returns real language sql return 0`);
  await app.register('acme');
  await app.db.sql('drop function public.similarity; create extension pg_trgm');
  const restarted = await startApp(t, { like: app });
  const rows = await restarted.withTenant('acme', ({ em }) =>
    em.execute(`select similarity('a', 'a') as n`),
  );
  t.same(rows, [{ n: 1 }]);
});
