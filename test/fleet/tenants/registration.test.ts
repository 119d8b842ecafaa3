import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { bodies, notes } from '../../support/notes.ts';
import { MODES, startApp } from '../../support/app.ts';
import { withParts } from '../../support/postgres.ts';

let failing = false;
const seed = async ({ em }) => {
  await em.execute(`insert into notes (body) values ('seed')`);
  if (failing) throw new Error('the seed broke');
};
const one = await startApp(t, { modules: [{ ...notes(), seed }] });
const two = await startApp(t, { like: one });
const { admin, db } = one;
const post = (body) => admin('POST', '/admin/tenants', body);
const storageOf = (prefix) =>
  db.sql(
    `select from pg_namespace where starts_with(nspname, $1) union all
     select from pg_database where starts_with(datname, $1) and datdba = $2::regrole`,
    [`leasehold_${prefix}`, db.owner],
  );

for (const mode of MODES) {
  await t.test(
    `a failed ${mode} registration leaves nothing, and ten at once make one`,
    async (t) => {
      const tenant = { id: `ten-${mode}`, mode };
      failing = true;
      t.match(await post(tenant), { status: 422, body: { detail: /the seed broke/ } });
      failing = false;
      t.match(await two.as(tenant.id)('GET', '/v1/notes'), { body: { code: 'TENANT_UNKNOWN' } });
      t.same(await storageOf(`ten_${mode}`), []);
      t.same(await db.sql('select from leasehold.tenants where id = $1', [tenant.id]), []);

      const replies = await Promise.all(
        Array.from({ length: 10 }, (_, n) =>
          [one, two][n % 2].admin('POST', '/admin/tenants', tenant),
        ),
      );
      t.same(replies.map(({ status, body }) => body.code ?? status).sort(), [
        201,
        ...Array(9).fill('TENANT_EXISTS'),
      ]);
      t.same(await bodies(one.as(tenant.id)), ['seed']);
      t.equal((await storageOf(`ten_${mode}`)).length, mode === 'shared' ? 0 : 1);
    },
  );
}

await t.test("storage with someone else's data is neither adopted nor dropped", async (t) => {
  const name = `${db.owner}_theirs`;
  await db.sql(`create database ${name} owner ${db.owner}`);
  const fill = (table) => `set role ${db.owner}; create table ${table} as select 1 as n`;
  await db.sql(fill('precious'), undefined, name);
  await db.sql(`create schema theirs authorization ${db.owner}; ${fill('theirs.precious')}`);
  for (const mode of ['schema', 'database']) await one.register(`own-${mode}`, { mode });
  const { schema } = (await admin('GET', '/admin/tenants/own-schema')).body;
  const { database } = (await admin('GET', '/admin/tenants/own-database')).body;
  for (const [storage, status, detail] of [
    [{ database: name }, 409, /someone else/],
    [{ connectionString: withParts(db.url, { pathname: name }) }, 409, /someone else/],
    [{ schema: 'theirs' }, 409, /someone else/],
    [{ database }, 409, /another tenant/],
    [{ database: db.database }, 409, /someone else/],
    [{ schema }, 400, /schema of Leasehold/],
    [{ schema: 'absent' }, 400, /does not exist/],
    [{ database: 'absent' }, 422, /does not exist/],
    [{ server: 'absent' }, 400, /server must be one of: main/],
  ])
    t.match(await post({ id: 'squatter', ...storage }), { status, body: { detail } });
  t.same(await db.sql('table theirs.precious'), [{ n: 1 }]);
  t.same(await db.sql('table precious', undefined, name), [{ n: 1 }]);
  const catalog = `select from pg_namespace where nspname like 'leasehold%'`;
  t.same(await db.sql(catalog, undefined, name), [], 'nothing is installed there');
  t.same(await bodies(one.as('own-database')), ['seed']);

  await db.sql(`create schema lent authorization ${db.owner}`);
  await one.register('guest', { schema: 'lent' });
  t.equal((await admin('DELETE', '/admin/tenants/guest?purge=true')).status, 204);
  t.same(await db.sql('table lent.notes'), [], 'a purge empties lent storage, and leaves it there');
});

await t.test('ids and aliases are matched exactly, and never differ by case alone', async (t) => {
  await one.register('Acme', { aliases: ['org_1'] });
  t.equal((await one.as('org_1')('GET', '/v1/tenant')).body.id, 'Acme');
  for (const name of ['acme', 'ORG_1'])
    t.match(await one.as(name)('GET', '/v1/tenant'), { body: { code: 'TENANT_UNKNOWN' } });
  for (const taken of [
    { id: 'ACME' },
    { id: 'org_1' },
    { id: 'x', aliases: ['Org_1'] },
    { id: 'x', aliases: ['acme'] },
  ])
    t.match(await post(taken), { status: 409, body: { code: 'TENANT_EXISTS' } });
  await one.register('thief');
  const stolen = await admin('PATCH', '/admin/tenants/thief', {
    name: 'New',
    aliases: ['org_1'],
  });
  t.equal(stolen.status, 409);
  t.equal((await admin('GET', '/admin/tenants/thief')).body.name, 'thief');

  await admin('PATCH', '/admin/tenants/org_1', { aliases: ['org_2'] });
  t.equal((await one.as('org_1')('GET', '/v1/tenant')).status, 403);
  await one.register('org_1');
  t.equal((await one.as('org_1')('GET', '/v1/tenant')).body.id, 'org_1');
  for (const method of ['GET', 'PATCH', 'DELETE']) {
    const body = method === 'PATCH' ? {} : undefined;
    t.equal((await admin(method, '/admin/tenants/nobody', body)).status, 404);
    t.match((await admin(method, '/admin/tenants/a%00b', body)).status, 400);
  }
});

await t.test('a patch of limits merges, and null clears one', async (t) => {
  await one.register('limited');
  const patch = async (limits) =>
    (await admin('PATCH', '/admin/tenants/limited', { limits })).body.limits;
  await patch({ maxContexts: 2, maxWaiting: 0 });
  t.same(await patch({ maxConnections: 3 }), { maxContexts: 2, maxWaiting: 0, maxConnections: 3 });
  t.same(await patch({ maxContexts: null }), { maxWaiting: 0, maxConnections: 3 });
});

await t.test('the list comes in pages, without deleted tenants', async (t) => {
  for (const id of ['page-b', 'page-c', 'page-a', 'page-deleted']) await one.register(id);
  await admin('DELETE', '/admin/tenants/page-deleted');
  const first = (await admin('GET', '/admin/tenants?limit=2&search=PAGE-')).body;
  const second = (await admin('GET', `/admin/tenants?search=PAGE-&cursor=${first.nextCursor}`))
    .body;
  t.same(
    [...first.items, ...second.items].map(({ id }) => id),
    ['page-a', 'page-b', 'page-c'],
  );
  t.equal(second.nextCursor, null);
  t.same((await admin('GET', '/admin/tenants?search=page-deleted')).body.items, []);
});

await t.test('a tenants file creates what is new, and undoes nothing', async (t) => {
  for (const id of ['kept', 'purged']) await one.register(id);
  await admin('DELETE', '/admin/tenants/purged?purge=true');
  const folder = await mkdtemp(join(tmpdir(), 'leasehold-listed-'));
  t.teardown(() => rm(folder, { recursive: true }));
  const tenantsFile = join(folder, 'tenants.json');
  const listed = [
    { id: 'kept', name: 'Other' },
    { id: 'purged' },
    { id: 'broken', schema: 'absent' },
    { id: 'listed' },
  ];
  await writeFile(tenantsFile, JSON.stringify(listed));
  const { logs } = await startApp(t, { like: one, tenantsFile });
  t.same(await bodies(one.as('listed')), ['seed']);
  t.equal((await admin('GET', '/admin/tenants/kept')).body.name, 'kept');
  t.equal((await admin('GET', '/admin/tenants/purged')).status, 404);
  const logged = Object.fromEntries(
    logs.map((line) => [line.tenant, line.differences ?? line.cause]),
  );
  t.match(logged, { kept: ['name'], purged: ['deleted'], broken: /does not exist/ });
});
