import t from 'tap';
import { adoptionSql } from '../../../src/fleet/adoption/apply-adoption.ts';
import {
  otherLogin,
  pgDump,
  schemaDump,
  startAdopted,
  trackerMap,
  trackerSql,
} from '../../support/adoption.ts';
import { eventually } from '../../support/app.ts';
import { connectTo, query, testDatabase } from '../../support/postgres.ts';

const search = { search: ['projects'] };
const ODD_DEFAULTS = `
  alter table projects alter account_id set default 2;
  alter table secrets enable row level security;
  alter table comments enable row level security;
  create policy mine on secrets using (id = 1);
  alter view "Open Tasks" set (security_barrier, security_invoker = false);
  revoke usage on schema public from public;`;

t.test('undo leaves the dump as it was, also with a partition made meanwhile', async (t) => {
  const sql = trackerSql() + ODD_DEFAULTS;
  const app = await startAdopted(t, {
    sql,
    adopts: trackerMap({}, search),
    applied: false,
    keys: {},
  });
  const twin = await testDatabase(t);
  const partition = 'create table events_new partition of events for values in (3)';
  await query(twin.url, sql + partition);
  await app.apply();
  await app.register('a', { key: '1' });
  t.same(await app.names('a', 'comments'), ['a']);
  await app.old(partition);
  t.ok((await app.undo()).includes('public.events_new'));

  const [undone, untouched] = [await schemaDump(app.db), await schemaDump(twin)];
  t.equal(undone?.replaceAll(app.db.owner, 'owner'), untouched?.replaceAll(twin.owner, 'owner'), {
    skip: !undone && 'needs pg_dump',
  });
  t.same(await app.old(`select from pg_namespace where nspname = 'leasehold_adoption'`), []);
  t.not(await app.status('a', 'table public.projects'), 200);
  t.same(await app.undo(), [], 'it can be repeated');
  await app.apply();
  t.same(await app.names('a', 'projects'), ['a'], 'and applied again');
});

t.test('the old application sees no change', async (t) => {
  const db = await testDatabase(t);
  const before = await otherLogin(t, db, 'before');
  const sql = `${trackerSql()} alter table projects alter account_id set default 2;
    alter table comments enable row level security;
    grant all on all tables in schema public to ${before.name}; grant all on projects_id_seq to ${before.name}`;
  const { old, status, names } = await startAdopted(t, { db, sql });
  const after = await otherLogin(t, db, 'after');
  await old(`grant select on tasks, secrets to ${after.name}`);

  for (const run of [old, before.sql]) {
    t.same(await run(`insert into projects (name) values ('old') returning account_id`), [
      { account_id: 2 },
    ]);
    await run(
      `update tasks set blocked_by = 2, assignee_id = 4; update countries set name = name; truncate secrets`,
    );
    await run(
      'insert into memberships (account_id, user_id) values (3, 4); delete from memberships where user_id = 4',
    );
    t.equal((await run('table "Open Tasks"')).length, 2);
  }
  t.equal((await after.sql('table tasks')).length, 2, 'a later login needs no right on the parent');
  t.same(await before.sql('table comments'), [], 'rows that it could not see stay hidden');
  t.equal(await status('a', `insert into projects (name) values ('new')`), 200);
  t.same(
    await names('a', 'projects'),
    ['a', 'new'],
    "a request's key comes before the old default",
  );
  await old('delete from projects where id = 2');
});

t.test("apply follows the team's migrations, and touches only what they changed", async (t) => {
  const app = await startAdopted(t);
  const { old, apply, names, status } = app;
  t.same((await apply()).changed, []);

  const reader = await connectTo(t, app.db.url);
  await reader.query('begin; table projects');
  await old(`alter table comments add mentions integer references users;
    create table notes (account_id integer not null, name text); insert into notes values (1, 'a'), (2, 'b')`);
  t.equal(await names('a', 'notes'), 403);
  const next = await startAdopted(t, {
    like: app,
    sql: '',
    keys: {},
    applied: false,
    adopts: trackerMap({ notes: { column: 'account_id' } }),
  });
  t.same(
    (await next.apply()).changed,
    ['public.comments', 'public.notes'],
    'without a lock on projects',
  );
  await reader.query('commit');
  t.same([await names('a', 'notes'), await next.names('b', 'notes')], [['a'], ['b']]);
  t.equal(await status('a', 'update comments set mentions = 2'), 404);

  await apply();
  t.equal(await next.names('a', 'notes'), 403, 'a table that has left the map is closed');
  await old('drop table notes; alter table projects alter account_id drop default');
  await apply();
  t.equal(await status('a', 'insert into projects default values'), 200, 'the default is back');
});

t.test('undo of one table lets its columns change type', async (t) => {
  const { old, apply, undo, names } = await startAdopted(t, { adopts: trackerMap({}, search) });
  const widen = 'alter table templates alter account_id type bigint, alter id type bigint';
  await t.rejects(old(widen), /used in a policy/);
  t.same(await undo('templates'), ['public.template_fields', 'public.templates']);
  t.same([await names('a', 'templates'), await names('a', 'template_fields')], [403, 403]);
  t.same(await names('a', 'projects'), ['a']);
  await old(widen);
  await old(
    'drop view all_projects; alter table projects drop created; alter table tasks alter assignee_id type bigint',
  );
  await apply();
  t.same(await names('a', 'template_fields'), ['a', 'shared']);
  await t.rejects(undo('template'), { code: 'NOT_FOUND' });
});

t.test('the SQL is the same for every deployment, and enough by itself', async (t) => {
  const applied = await startAdopted(t);
  const fresh = await startAdopted(t, { applied: false });
  const script = (await adoptionSql(applied.runtime)).join(';\n');
  t.equal((await adoptionSql(fresh.runtime)).join(';\n'), script);
  t.equal(await fresh.names('a', 'projects'), 403);

  const tool = await connectTo(t, fresh.db.url);
  const settings = `select current_setting('search_path') as path, current_setting('lock_timeout') as wait`;
  const before = (await tool.query(settings)).rows;
  await tool.query(`begin; ${script}; ${script}`);
  t.same((await tool.query(settings)).rows, before, "the migration tool's settings are kept");
  await tool.query('commit');
  const restarted = await startAdopted(t, { like: fresh, sql: '', keys: {}, applied: false });
  t.same(await restarted.names('b', 'comments'), ['b']);
  t.same(await fresh.names('a', 'comments'), ['a']);
});

t.test('a running instance serves as soon as the SQL has been run', async (t) => {
  const { runtime, old, names } = await startAdopted(t, { applied: false });
  t.equal(await names('a', 'projects'), 403);
  await old((await adoptionSql(runtime)).join(';\n'));
  t.same(await names('a', 'projects'), ['a']);
});

t.test('apply lets the old application through while a table is busy', async (t) => {
  const { db, old, apply, names } = await startAdopted(t, { applied: false });
  const holder = await connectTo(t, db.url);
  await holder.query('begin; table tasks');
  const applying = apply();
  const waits = `select from pg_locks where relation = 'tasks'::regclass and not granted`;
  await eventually(async () => (await old(waits)).length > 0);
  await old('lock table projects nowait; select');
  await old(`set lock_timeout = '20s'; insert into tasks (project_id) values (2)`);
  t.equal(await names('a', 'projects'), 403, 'nothing is granted before the end');
  await holder.query('commit');
  await applying;
  t.same(await names('a', 'tasks'), ['a']);
});

t.test('an apply or an undo that is cut off leaks nothing, and can be run again', async (t) => {
  const { db, old, apply, undo, names } = await startAdopted(t, { applied: false });
  const before = await schemaDump(db);
  const holder = await connectTo(t, db.url);
  const cutOff = async (command) => {
    await holder.query('begin; table tasks');
    const failing = t.rejects(command());
    const endWaiter = `select pg_terminate_backend(pid) from pg_locks where relation = 'tasks'::regclass and not granted
      and database = (select oid from pg_database where datname = current_database())`;
    await eventually(async () => (await db.sql(endWaiter)).length > 0);
    await failing;
    await holder.query('commit');
    for (const table of ['projects', 'tasks', 'comments']) {
      t.equal(await names('a', table), 403, table);
      t.equal((await old(`table ${table}`)).length, 2);
    }
  };
  await cutOff(apply);
  await apply();
  t.same(await names('a', 'comments'), ['a']);
  await cutOff(undo);
  await undo();
  t.equal(await schemaDump(db), before, { skip: !before && 'needs pg_dump' });
});

t.test('a table whose entry has changed is closed until its turn comes', async (t) => {
  const app = await startAdopted(t, { adopts: trackerMap({ secrets: 'global' }) });
  t.same(await app.names('a', 'secrets'), ['secret']);
  const adopts = trackerMap({ countries: 'closed' });
  const next = await startAdopted(t, { like: app, sql: '', keys: {}, applied: false, adopts });
  const holder = await connectTo(t, app.db.url);
  await holder.query('begin; table countries');
  const applying = next.apply();
  const waits = `select from pg_locks where relation = 'countries'::regclass and not granted`;
  await eventually(async () => (await app.old(waits)).length > 0);
  t.same([await app.names('a', 'secrets'), await app.names('a', 'tasks')], [403, ['a']]);
  await holder.query('commit');
  await applying;
});

t.test(
  "a domain's default, a renamed function's and unused policies outlast apply and undo",
  async (t) => {
    const sql = `${trackerSql()}
    create domain account_ref as integer not null default 2;
    create table notes (account_id account_ref, name text);
    create function usual() returns integer return 2;
    alter table projects alter account_id set default usual();
    create policy unused on secrets as restrictive using (false);`;
    const { old, undo, status } = await startAdopted(t, {
      sql,
      adopts: trackerMap({ notes: { column: 'account_id' } }),
    });
    const inserted = async () => [
      ...(await old('insert into notes default values returning account_id')),
      ...(await old('insert into projects default values returning account_id')),
      ...(await old(`select relrowsecurity from pg_class where relname = 'secrets'`)),
    ];
    const expected = [{ account_id: 2 }, { account_id: 2 }, { relrowsecurity: false }];
    t.same(await inserted(), expected);
    t.equal(await status('a', 'table secrets'), 403);
    await old('alter function usual rename to renamed');
    await undo();
    t.same(await inserted(), expected);
  },
);

t.test('a table can become a partition, and a second schema is refused', async (t) => {
  const app = await startAdopted(t, {
    sql: `${trackerSql()} create table logs (account_id int, task_id int references tasks, name text)`,
    adopts: trackerMap({ logs: { column: 'account_id' } }),
  });
  await app.old(`alter table logs rename to logs_old;
    create table logs (account_id int, task_id int references tasks, name text) partition by list (name);
    alter table logs attach partition logs_old default;
    create schema second; create table second.orgs (id int primary key)`);
  await app.apply();
  for (const table of ['logs', 'logs_old'])
    t.equal(await app.status('a', `insert into ${table} (task_id) values (2)`), 404);
  const adopts = { schema: 'second', tenants: { table: 'orgs', key: 'id' }, tables: {} };
  await t.rejects(
    startAdopted(t, { like: app, sql: '', keys: {}, adopts }),
    /The schema public is adopted already/,
  );
  t.same(await app.names('a', 'tasks'), ['a']);
});

t.test(
  "the owner's plain backup works, and a dump of the definitions can be adopted anew",
  async (t) => {
    const app = await startAdopted(t);
    const dump = (...args) => pgDump(app.db, app.db.url, ...args);
    if (!(await dump())) return t.pass('needs pg_dump', { skip: true });
    t.match(await dump(), /COPY leasehold_shared.leasehold_counters/);
    const load = async (...args) =>
      `${await dump('--schema-only', '--no-owner', '--no-privileges', ...args)}; reset search_path;`.replace(
        'CREATE SCHEMA public;',
        '',
      );
    const sql = `${await load('--schema=public', '--schema=leasehold_adoption')} insert into accounts values (1, 'copy')`;
    const copy = await startAdopted(t, { sql, keys: { a: '1' } });
    t.same(await copy.names('a', 'accounts'), ['copy']);
    await copy.undo();
    t.same(
      await copy.old(
        `select from pg_class where relrowsecurity and relnamespace = 'public'::regnamespace`,
      ),
      [],
    );
    await t.rejects(
      startAdopted(t, { sql: await load('--schema=leasehold') }),
      /has Leasehold's tables without their rows/,
    );
  },
);

t.test('extensions beside the tables work for requests, and leave no trace', async (t) => {
  const db = await testDatabase(t);
  await query(
    db.url,
    `${trackerSql()} create extension pg_trgm; create extension "uuid-ossp"; create extension citext;
    alter table projects add token uuid default uuid_generate_v4(), add code citext default 'Code';
    insert into projects (account_id, name) select 1 + n % 2, md5(n::text) from generate_series(1, 6000) n;
    create index by_trigram on projects using gin (name gin_trgm_ops); analyze projects`,
  );
  const before = await schemaDump(db);
  const { run, undo } = await startAdopted(t, { db, sql: '', adopts: trackerMap({}, search) });
  t.equal(
    (await run('a', `insert into projects (name) values ('needle') returning token`)).status,
    200,
  );
  const find = `select name from projects where name ilike '%needle%' and code = 'CODE'`;
  t.same([(await run('a', find)).body, (await run('b', find)).body], [[{ name: 'needle' }], []]);
  t.match(JSON.stringify((await run('a', `explain ${find}`)).body), /by_trigram/);
  await undo();
  t.equal(await schemaDump(db), before, { skip: !before && 'needs pg_dump' });
});

t.test('a schema other than public, with odd names and keys of citext', async (t) => {
  const { names, status, register, admin, db, undo, check } = await startAdopted(t, {
    sql: `create schema ext; create extension citext schema ext; create schema "My App";
      create domain "My App".slug as ext.citext not null;
      create table "My App"."Org's" ("Key" "My App".slug primary key);
      create table "My App"."a$guards$ ""b" (id serial, n int, "$check$" "My App".slug, name text, primary key (id, n));
      create table "My App".leasehold_a ("p id" int, "p n" int, name text);
      create table "My App".older () inherits ("My App".leasehold_a);
      insert into "My App"."Org's" values ('Acme'), ('Globex');
      insert into "My App"."a$guards$ ""b" values (1, 1, 'ACME', 'a'), (1, 2, 'globex', 'b');
      insert into "My App".older values (1, 1, 'a'), (1, 2, 'b')`,
    adopts: {
      schema: 'My App',
      tenants: { table: "Org's", key: 'Key' },
      tables: {
        'a$guards$ "b': { column: '$check$' },
        leasehold_a: { parent: 'a$guards$ "b', columns: ['p id', 'p n'] },
      },
    },
    keys: { a: 'acme' },
  });
  t.match(await admin('GET', '/admin/tenants/a'), { body: { key: 'Acme' } });
  await t.rejects(register('again', { key: 'ACME' }), /409/);
  const counted = (await check({ data: true })).filter(({ rows }) => rows);
  t.same(counted, [], 'a key in another letter case has its tenant');
  for (const table of ['"a$guards$ ""b"', 'leasehold_a', '"My App".older'])
    t.same(await names('a', table), ['a'], table);
  t.equal(await status('a', 'insert into "a$guards$ ""b" (n) values (7)'), 200);
  t.equal(await status('a', 'insert into older values (1, 2)'), 404);
  await undo();
  t.same(
    await db.sql(
      `select from pg_namespace, aclexplode(nspacl) where nspname in ('ext', 'My App') and grantee <> nspowner`,
    ),
    [],
  );
});
