import { defineEntity, p } from '@mikro-orm/core';
import t from 'tap';
import { diagnose } from '../../../src/doctor/diagnose.ts';
import { Admin } from '../../../src/fleet/admin/admin.ts';
import { applyTenant } from '../../../src/fleet/admin/apply-tenant.ts';
import { syncTenants } from '../../../src/fleet/adoption/sync-tenants.ts';
import { assertIsolated, createTestApp } from '../../../src/testing/index.ts';
import { sqlRoute, startAdopted, TRACKER_MAP, trackerSql } from '../../support/adoption.ts';
import { startApp } from '../../support/app.ts';
import { query, sharedClusterUrl, testDatabase } from '../../support/postgres.ts';
import { shelves } from '../../support/shelves.ts';

const adminOf = ({ runtime }) => new Admin(runtime, { actor: 'test', trusted: true });

t.test('a key is a value of the tenants table, and belongs to one tenant', async (t) => {
  const app = await startAdopted(t, { keys: { a: '01' } });
  const { admin, names, withTenant } = app;
  t.match(await admin('GET', '/admin/tenants/a'), { body: { key: '1', mode: 'shared' } });
  t.equal(await withTenant('a', ({ tenant }) => tenant.key), '1');
  for (const [fields, status, detail] of [
    [{ key: '1' }, 409, /key "1" belongs to another tenant/],
    [{ key: ' +001 ' }, 409, /key "1" belongs/],
    [{ key: '99' }, 400, /matches no row of accounts/],
    [{ key: "1' or true" }, 400, /not a value of the type/],
    [{ key: '99999999999' }, 400, /not a value of the type/],
    [{ key: '2\0' }, 400, /key/],
    [{ key: '' }, 400, /key/],
    [{ key: '2', mode: 'schema' }, 400, /key.* is for a "shared" tenant/],
    [{ key: '2', schema: 'public' }, 400, /key.* is for a "shared" tenant/],
    [{ key: '2', server: 'far' }, 400, /server must be main/],
    [{}, 400, /key is required/],
  ])
    t.match(
      await admin('POST', '/admin/tenants', { id: 'x', ...fields }),
      { status, body: { detail } },
      JSON.stringify(fields),
    );
  t.equal((await admin('PATCH', '/admin/tenants/a', { key: '2' })).status, 400);
  const apply = (key) => applyTenant(app.runtime, adminOf(app), { id: 'a', key }, false);
  t.match(
    [await apply('001'), await apply('2')],
    [{ outcome: 'unchanged' }, { outcome: 'failed', cause: /never changes/ }],
  );

  const racing = await Promise.all(
    ['2', '02', '002'].map((key) => admin('POST', '/admin/tenants', { id: `b${key}`, key })),
  );
  t.same(racing.map(({ status }) => status).sort(), [201, 409, 409]);
  t.same(await names('a', 'projects'), ['a']);
});

t.test('a text key is never cut to fit its column', async (t) => {
  const { admin } = await startAdopted(t, { keyType: 'text', keys: {} });
  for (const key of ['ALPHABET', 'alpha', 'ALPHA '])
    t.equal((await admin('POST', '/admin/tenants', { id: 'x', key })).status, 400, key);
});

for (const [type, own, other, given] of [
  ['bigint', '9007199254740993', '9007199254740992', '09007199254740993'],
  ['char(6)', 'ab', 'abc', 'ab  '],
  ['numeric(6, 1)', '4', '40', '4.00'],
  ['region', 'east', 'west', 'east'],
]) {
  t.test(`a key can be of the type ${type}`, async (t) => {
    const { status, names } = await startAdopted(t, {
      sql: `create type region as enum ('east', 'west'); create table accounts (id ${type} primary key);
        create table notes (account_id ${type} not null references accounts, name text);
        insert into accounts values ('${own}'), ('${other}'); insert into notes values ('${own}', 'a'), ('${other}', 'b')`,
      adopts: { tenants: TRACKER_MAP.tenants, tables: { notes: { column: 'account_id' } } },
      keys: { a: given },
    });
    t.equal(await status('a', `insert into notes (name) values ('new')`), 200);
    t.same(await names('a', 'notes'), ['a', 'new']);
  });
}

t.test('a key needs a module that adopts tables', async (t) => {
  const { admin } = await startApp(t, { modules: [shelves] });
  t.match(await admin('POST', '/admin/tenants', { id: 'x', key: '1' }), {
    status: 400,
    body: { detail: /no module adopts/ },
  });
});

t.test(
  'a tenant with a key is deleted, restored and attached, but not moved, exported or purged',
  async (t) => {
    const app = await startAdopted(t);
    const { admin, names, db, register } = app;
    const refusal = (action) => ({
      status: 409,
      body: { detail: new RegExp(`cannot be ${action}: its rows are in adopted tables`) },
    });
    t.match(await admin('POST', '/admin/tenants/a/move', { mode: 'schema' }), refusal('moved'));
    t.match(await admin('GET', '/admin/tenants/a/export'), refusal('exported'));
    t.match(await admin('DELETE', '/admin/tenants/a?purge=true'), refusal('purged'));
    t.same(await names('a', 'projects'), ['a']);

    await admin('DELETE', '/admin/tenants/a');
    t.equal(await names('a', 'projects'), 403);
    t.match(await admin('DELETE', '/admin/tenants/a?purge=true'), refusal('purged'));
    await register('successor', { key: '1' });
    t.match(await admin('POST', '/admin/tenants/a/restore', {}), {
      status: 409,
      body: { detail: /key "1" belongs/ },
    });
    await admin('DELETE', '/admin/tenants/successor');
    t.match(await admin('POST', '/admin/tenants/a/restore', {}), {
      status: 200,
      body: { key: '1' },
    });
    t.same(await names('a', 'projects'), ['a']);

    await db.sql(`delete from leasehold.tenants where id = 'b'`);
    t.match(await adminOf(app).attach('b', {}), { adoptedKey: '2' });
    t.same(await names('b', 'projects'), ['b']);
  },
);

t.test('sync registers the rows that have no tenant', async (t) => {
  const app = await startAdopted(t, { keys: { chosen: '1' } });
  const sync = async (column?) =>
    (await syncTenants(app.runtime, adminOf(app), column, () => {})).map(
      ({ key, outcome }) => `${key} ${outcome}`,
    );
  await app.old(
    `insert into accounts values (4, '', null), (5, '', 'twin'), (6, '', 'Twin'), (7, '', 'chosen')`,
  );
  t.same(await sync('slug'), [
    '1 unchanged',
    '2 created',
    '3 invalid',
    '4 invalid',
    '5 invalid',
    '6 invalid',
    '7 failed',
  ]);
  t.same(await app.names('second', 'projects'), ['b']);
  await app.admin('DELETE', '/admin/tenants/second');
  t.same(await sync(), [
    '1 unchanged',
    '2 deleted',
    ...[3, 4, 5, 6, 7].map((key) => `${key} created`),
  ]);
  t.same(await app.names('3', 'accounts'), ['c']);
  await app.old('delete from accounts where id = 7');
  t.equal((await sync()).at(-1), '7 rowless');
  await t.rejects(sync('sulg'), /accounts has no column sulg/);
});

t.test('an unmanaged module over tables that look shared gets a warning', async (t) => {
  const legacy = await testDatabase(t);
  await query(
    legacy.url,
    `${trackerSql()} create schema own; create table own.orders (customer_id int, account_id int)`,
  );
  const Note = defineEntity({
    name: 'Note',
    properties: { id: p.integer().primary(), tenantId: p.integer() },
  });
  const app = await startApp(t, {
    modules: [{ name: 'legacy', managed: false, entities: [Note] }],
    connections: { allowedHosts: ['127.0.0.1'] },
  });
  const warnings = () =>
    app.logs.filter(({ msg }) => /look shared.*leasehold adopt inspect/.test(msg));
  t.match(warnings(), [{ module: 'legacy', msg: /tenant_id is in note/ }]);
  await app.db.sql(
    `create schema own authorization ${app.db.owner}; create table own.orders (customer_id int, account_id int)`,
  );
  await app.register('alone', { schema: 'own' });
  t.equal(warnings().length, 1);
  await adminOf(app).register({ id: 'first', mode: 'database', connectionString: legacy.url });
  t.match(warnings()[1], { msg: /account_id is in memberships, projects/ });
  const { notes } = await diagnose(app.runtime.settings, app.runtime.log);
  t.match(
    notes.filter(({ problem }) => /look shared/.test(problem)),
    [{ tenants: ['first'] }],
  );
});

t.test('adopted tables cannot be registered as unmanaged storage', async (t) => {
  const { admin } = await startAdopted(t, { modules: [{ name: 'legacy', managed: false }] });
  t.match(await admin('POST', '/admin/tenants', { id: 'x', schema: 'public' }), {
    status: 409,
    body: { detail: /adopted tables/ },
  });
});

t.test('assertIsolated probes an adopting module', async (t) => {
  let remembered;
  const routes = (app) => {
    sqlRoute('sql')(app);
    app.get('/cached', async ({ em }) => (remembered ??= await em.execute('table projects')));
  };
  const app = await createTestApp({
    databaseUrl: await sharedClusterUrl(),
    existingTables: `${trackerSql()} insert into accounts values (4, 'd')`,
    modules: [{ name: 'tracker', adopts: TRACKER_MAP, routes }],
  });
  t.teardown(() => app.close());
  const send = (tenant, sql, ...values) =>
    tenant.inject({ method: 'POST', url: '/v1/sql', body: { sql, values } });
  const write = (tenant, marker) => send(tenant, 'insert into projects (name) values (?)', marker);
  await assertIsolated(app, { write, read: (tenant) => send(tenant, 'table projects') });
  await t.rejects(
    assertIsolated(app, { write, read: (tenant) => tenant.inject('/v1/cached') }),
    /read what tenant/,
  );
  await t.rejects(
    assertIsolated(app, { write, read: () => {} }),
    /needs two rows of the tenants table/,
  );
});
