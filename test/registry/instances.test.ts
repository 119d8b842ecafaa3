import { randomBytes } from 'node:crypto';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { bodies, gate, migrate, notes } from '../support/notes.ts';
import { eventually, startApp } from '../support/app.ts';
import { createIssuer } from '../support/issuer.ts';
import { testDatabase } from '../support/postgres.ts';
import { startWireProxy } from '../support/wire-proxy.ts';

const answers = (client, expected) =>
  eventually(async () => {
    const { status, body } = await client('GET', '/v1/notes');
    return (body.code ?? status) === expected;
  });

const folder = await mkdtemp(join(tmpdir(), 'leasehold-instances-'));
t.teardown(() => rm(folder, { recursive: true }));
const tenantsFile = join(folder, 'tenants.json');
const listed = [{ id: 'a' }, { id: 'b' }, { id: 'c', mode: 'schema' }];
await writeFile(tenantsFile, JSON.stringify(listed));
const db = await testDatabase(t);
const secretKeys = [randomBytes(32).toString('base64')];
const like = {
  db,
  issuer: await createIssuer(),
  config: { secretKeys, tenantsFile, modules: [notes()] },
};
const all = await Promise.all([1, 2, 3].map(() => startApp(t, { like })));
const [one, two] = all;

await t.test('instances that start together on an empty database agree', async (t) => {
  for (const { as } of all) for (const { id } of listed) t.same(await bodies(as(id)), []);
  const runs = await Promise.all(all.map((each, n) => migrate(each, { concurrency: n + 1 })));
  t.same(
    runs.map(({ status }) => status),
    Array(3).fill('succeeded'),
  );
  t.same(
    all.flatMap(({ logs }) => logs),
    [],
  );
  await all[2].app.close();
});

await t.test('each change reaches the other instance, whatever that had cached', async (t) => {
  const client = two.as('new');
  t.ok(await answers(client, 'TENANT_UNKNOWN'));
  for (const [method, path, body, expected] of [
    ['POST', '', { id: 'new' }, 200],
    ['PATCH', '/new', { status: 'suspended' }, 'TENANT_SUSPENDED'],
    ['PATCH', '/new', { status: 'active' }, 200],
    ['PATCH', '/new', { limits: { requestsPerSecond: 0.1 } }, 'TENANT_BUSY'],
    ['DELETE', '/new', undefined, 'TENANT_UNKNOWN'],
  ]) {
    await one.admin(method, `/admin/tenants${path}`, body);
    t.ok(await answers(client, expected), `${method} ${JSON.stringify(body)}`);
  }
});

await t.test('a slow lookup does not put an old value back', async (t) => {
  await one.register('slow');
  const { tenants, listener } = two.runtime.registry;
  const held = gate();
  const byName = tenants.byName.bind(tenants);
  t.capture(tenants, 'byName', (name) => byName(name).finally(held.pass));
  await listener.query('select 1');
  const first = two.as('slow')('GET', '/v1/notes');
  await eventually(() => held.arrived);
  let heard = false;
  listener.once('change', () => (heard = true));
  await one.admin('PATCH', '/admin/tenants/slow', { status: 'suspended' });
  await eventually(() => heard);
  held.open();
  await first;
  t.match(await two.as('slow')('GET', '/v1/notes'), { body: { code: 'TENANT_SUSPENDED' } });
});

await t.test('a registry outage is a 503, and what was missed is caught up', async (t) => {
  const proxy = await startWireProxy(t, db.url);
  const cut = await startApp(t, { like, controlUrl: proxy.url });
  const strict = await startApp(t, { like: cut, registry: { maxStaleMs: 1 } });
  for (const each of [cut, strict]) await answers(each.as('a'), 200);
  await answers(cut.as('nobody'), 'TENANT_UNKNOWN');
  proxy.refuse();
  proxy.cut();
  await eventually(() => !cut.runtime.registry.listener.connected);

  const outage = {
    status: 503,
    body: { code: 'REGISTRY_UNAVAILABLE' },
    headers: { 'retry-after': '1' },
  };
  t.equal((await cut.as('a')('GET', '/v1/notes')).status, 200, 'a known tenant is still served');
  t.ok(await answers(strict.as('a'), 'REGISTRY_UNAVAILABLE'), 'until maxStaleMs');
  t.match(await cut.as('b')('GET', '/v1/notes'), outage);
  t.match(await cut.as('nobody')('GET', '/v1/notes'), outage);
  t.match(await cut.admin('POST', '/admin/tenants', { id: 'x' }), outage);
  t.match(await cut.admin('POST', '/admin/migrations'), outage);

  await one.admin('PATCH', '/admin/tenants/a', { status: 'suspended' });
  proxy.restore();
  t.ok(await answers(cut.as('a'), 'TENANT_SUSPENDED'));
  t.match(await migrate(cut), { status: 'succeeded' });
});

await t.test('the registry never has more than six connections of an instance', async (t) => {
  const { admin, runtime, db, register } = await startApp(t);
  await Promise.all([
    ...Array.from({ length: 30 }, () => admin('GET', '/admin/tenants')),
    ...[1, 2, 3, 4, 5, 6].map((n) =>
      register(`t${n}`).then(() => admin('DELETE', `/admin/tenants/t${n}?purge=true`)),
    ),
  ]);
  t.equal((await runtime.registry.operations.list({ status: 'succeeded', limit: 100 })).length, 6);
  // Quick queries may all be served before the pool has grown to its limit.
  const slowQuery = () => runtime.registry.database.query('select pg_sleep(0.1)');
  await Promise.all(Array.from({ length: 20 }, slowQuery));
  const sessions = await db.sql(
    `select application_name as name, count(*)::integer from pg_stat_activity
     where usename = $1 and application_name <> 'leasehold' group by 1`,
    [db.owner],
  );
  t.same(sessions, [{ name: 'leasehold-registry', count: 6 }]);
});
