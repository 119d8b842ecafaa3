import t from 'tap';
import { diagnose } from '../../../src/doctor/diagnose.ts';
import { startAdopted, trackerMap, trackerSql } from '../../support/adoption.ts';
import { eventually } from '../../support/eventually.ts';
import { connectTo } from '../../support/postgres.ts';

const PUBLIC_BY_DEFAULT = 'alter default privileges grant all on tables to public;';
const doctor = async ({ runtime }) => (await diagnose(runtime.settings, runtime.log)).findings;

t.test('what a migration opens to PUBLIC is closed from the next statement on', async (t) => {
  const { old, names, status, apply } = await startAdopted(t, {
    sql: trackerSql() + PUBLIC_BY_DEFAULT,
  });
  t.same(await names('a', 'projects'), ['a']);

  await old(`create table invoices (name text); insert into invoices values ('b')`);
  t.equal(await names('a', 'invoices'), 403, 'a new table');
  t.equal(await status('a', 'truncate invoices'), 403);
  t.same(await old('table invoices'), [{ name: 'b' }]);

  await old(
    `create table events_c partition of events for values in (3); insert into events values (3, 3, null, 'c')`,
  );
  t.equal(await names('a', 'events_c'), 403, 'a new partition');
  t.same(await names('a', 'events'), ['a']);

  await old(
    'revoke all on invoices from public; alter default privileges revoke all on tables from public',
  );
  await old(`create table later (name text)`);
  await apply();
  await old(`create table latest (name text)`);
  t.same(await names('a', 'projects'), ['a']);
  await old('grant select on later, latest, secrets to public');
  for (const table of ['latest', 'later', 'secrets'])
    t.equal(await names('a', table), 403, `a grant on ${table}`);
  for (const table of ['leasehold_adoption.logins', 'leasehold_catalog.residents'])
    t.equal(await status('a', `delete from ${table}`), 403, table);
});

t.test('a view that is replaced never shows other tenants', async (t) => {
  const { old, names } = await startAdopted(t, { adopts: trackerMap({ all_projects: 'view' }) });
  t.same(await names('a', 'all_projects'), ['a']);
  await old('create or replace view all_projects as table projects');
  t.same(await names('a', 'all_projects'), ['a']);
});

t.test('a statement that has waited for a view to be replaced is run again', async (t) => {
  const { db, old, names } = await startAdopted(t, {
    adopts: trackerMap({ all_projects: 'view' }),
  });
  t.same(await names('a', 'all_projects'), ['a']);
  const migration = await connectTo(t, db.url);
  await migration.query('begin; create or replace view all_projects as table projects');
  const reading = names('a', 'all_projects');
  await eventually(
    async () =>
      (await old(`select from pg_locks where relation = 'all_projects'::regclass and not granted`))
        .length > 0,
  );
  await migration.query('commit');
  t.same(await reading, ['a']);
});

for (const isolationLevel of ['read committed', 'repeatable read']) {
  t.test(`an open ${isolationLevel} transaction cannot use what has lost its guard`, async (t) => {
    const sql = `${trackerSql()} grant all on comments to public`;
    const { old, undo, apply, withTenant } = await startAdopted(t, {
      sql,
      adopts: trackerMap({ all_projects: 'view' }),
    });
    const across = (change, statement) =>
      withTenant('a', ({ em }) =>
        em.transactional(
          async (em) => {
            await em.execute('table countries');
            await change();
            return em.execute(statement);
          },
          { isolationLevel },
        ),
      );
    const replace = () => old('create or replace view all_projects as table projects');
    const refused = { code: 'TENANT_UNAVAILABLE' };
    await old('begin; alter view all_projects reset (security_invoker); rollback');
    t.same(await across(apply, 'select name from all_projects'), [{ name: 'a' }]);
    t.same(
      await across(replace, 'select name from comments'),
      [{ name: 'a' }],
      'other tables go on',
    );
    await t.rejects(across(replace, 'table all_projects'), refused);
    await t.rejects(
      across(() => undo('comments'), `update comments set name = 'taken'`),
      refused,
    );
    t.same(await old(`select from comments where name = 'taken'`), []);
  });
}

t.test('a view that is opened to PUBLIC stops the tenants from being served', async (t) => {
  const app = await startAdopted(t);
  t.same(await app.names('a', 'projects'), ['a']);
  t.same(await doctor(app), []);
  await app.old('grant select on all_projects to public');
  t.equal(await app.names('a', 'all_projects'), 503);
  t.match(
    app.logs.find(({ msg }) => msg === 'placement is not served'),
    { faults: [/all_projects is open/] },
  );
  const [finding, ...more] = await doctor(app);
  t.match(
    [finding, more.length],
    [{ check: 'isolation', tenants: ['a', 'b'], sql: /^revoke all on public.all_projects/ }, 0],
  );
  await app.old(finding.sql);
  t.same(await doctor(app), []);
});

t.test('tables that PUBLIC may read are not served before apply, or after undo', async (t) => {
  const sql = `${trackerSql()} grant select on projects to public`;
  const { names, apply, undo } = await startAdopted(t, { sql, applied: false });
  t.equal(await names('a', 'projects'), 503);
  await apply();
  await eventually(async () => (await names('a', 'projects')) !== 503);
  t.same(await names('a', 'projects'), ['a']);
  await undo('projects');
  t.equal(await names('a', 'projects'), 403);
  await apply();
  t.same(await names('a', 'projects'), ['a']);
  await undo();
  t.equal(await names('a', 'projects'), 503);
});

for (const damage of [
  'alter table projects disable row level security',
  'drop policy leasehold_adopted on tasks',
  'alter policy leasehold_adopted on projects using (true)',
  'alter table memberships disable trigger leasehold_keys',
  'alter table events_a disable row level security',
]) {
  t.test(`doctor finds "${damage}", and apply mends it`, async (t) => {
    const app = await startAdopted(t, { keys: { a: '1' } });
    await app.old(damage);
    t.equal(await app.names('a', 'projects'), 503);
    t.match(await doctor(app), [{ check: 'isolation' }, { check: 'isolation' }]);
    await app.apply();
    t.same(await doctor(app), []);
  });
}

t.test('a table whose policy was dropped by a cascade fails, and shows no rows', async (t) => {
  const sql = `${trackerSql()} drop view "Open Tasks", all_projects`;
  const { old, names } = await startAdopted(t, {
    sql,
    adopts: trackerMap({ 'Open Tasks': 'closed' }),
  });
  const tables = ['tasks', 'users', 'events'];
  for (let round = 0; round < 8; round++)
    for (const table of tables) t.ok((await names('a', table)).includes('a'));
  await old('alter table memberships drop user_id cascade; alter table projects drop id cascade');
  await old('drop policy leasehold_adopted on events');
  for (const table of tables) t.equal(await names('a', table), 500, table);
});

t.test('a rename keeps the tables served', async (t) => {
  const { old, names } = await startAdopted(t);
  await old(
    'alter table projects rename account_id to org_id; alter table projects rename to boards',
  );
  t.same([await names('a', 'boards'), await names('a', 'comments')], [['a'], ['a']]);
});

t.test('the triggers fire for a login whose default turns triggers off', async (t) => {
  const { db, runtime, status } = await startAdopted(t);
  await db.sql(
    `alter role ${runtime.addresses.commonLogin} set session_replication_role = replica`,
  );
  t.equal(await status('a', 'update tasks set blocked_by = 2'), 404);
});

t.test('requests run without JIT', async (t) => {
  const { run } = await startAdopted(t, { keys: { a: '1' } });
  t.same((await run('a', 'show jit')).body, [{ jit: 'off' }]);
});

t.test('a search uses its index only in a table that is listed for it', async (t) => {
  const fill = (table) => `
    insert into ${table} (account_id, name) select 1 + n % 2, 'Name ' || n / 2 from generate_series(1, 6000) n;
    create index ${table}_name on ${table} (lower(name)); create index on ${table} (account_id); analyze ${table};`;
  const sql = `${trackerSql() + fill('projects') + fill('templates')} update projects set name = '7' where id = 1;`;
  const { run, old, withTenant } = await startAdopted(t, {
    sql,
    adopts: trackerMap({}, { search: ['projects'] }),
  });
  const planOf = async (query) => JSON.stringify((await run('a', `explain ${query}`)).body);
  const search = (table) => `select account_id from ${table} where lower(name) = 'name 7'`;
  t.match(await planOf(search('projects')), /projects_name/);
  t.notMatch(await planOf(search('templates')), /templates_name/);
  t.match(
    await planOf(
      `select from tasks t join projects p on p.id = t.project_id where lower(p.name) = 'x'`,
    ),
    /projects_name/,
  );
  t.same((await run('a', search('projects'))).body, [{ account_id: 1 }]);

  await old(
    `alter table projects add extra text default 'new', drop created cascade; delete from projects where id > 2`,
  );
  t.same((await run('a', `select extra from projects where lower(name) <> ''`)).body, [
    { extra: 'new' },
  ]);
  await withTenant('a', async ({ em }) => {
    t.same(
      await em.execute('select id from projects where name::int = 7'),
      [{ id: 1 }],
      "no cast sees b's row",
    );
    const [{ view }] = await old(
      `select oid::regclass::text as view from pg_class where relname ~ '^search_' and relkind = 'v'`,
    );
    await em.transactional(async (em) => {
      await em.execute('set local enable_indexscan = off; set local enable_bitmapscan = off');
      t.same(await em.execute(`select (stored).id from ${view} where (stored).name::int = 7`), [
        { id: 1 },
      ]);
    });
    await em.transactional(async (em) => {
      t.equal(
        (await em.execute(`update projects set name = 'x' where lower(name) <> ''`, [], 'run'))
          .affectedRows,
        1,
      );
      t.same(await em.execute(`select id from projects where lower(name) = 'x' for update`), [
        { id: 1 },
      ]);
    });
  });
});
