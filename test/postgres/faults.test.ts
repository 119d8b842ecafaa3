import t from 'tap';
import { eventually, startApp } from '../support/app.ts';
import { ownCluster, withParts } from '../support/postgres.ts';
import { Item, shelves } from '../support/shelves.ts';
import { startWireProxy } from '../support/wire-proxy.ts';

const cluster = await ownCluster(t);
const db = await cluster.testDatabase(t);
const far = await startWireProxy(t, db.url);
const control = await startWireProxy(t, db.url);
let password = new URL(db.url).password;
const leasehold = await startApp(t, {
  db,
  modules: [shelves],
  controlUrl: control.url,
  servers: {
    main: {
      url: withParts(db.url, { password: '' }),
      password: async () => password,
      maxConnections: 4,
    },
    far: { url: far.url, maxConnections: 4 },
  },
  connections: { connectTimeoutMs: 1500, checkAfterIdleMs: 300 },
  registry: { maxStaleMs: 2500 },
  slowQueryMs: 100,
});
const { withTenant, admin, runtime, logs } = leasehold;
const near = await leasehold.register('near');
const remote = await leasehold.register('remote', { server: 'far', mode: 'database' });

const status = async (client) => (await client('GET', '/v1/items')).status;
const recovers = (client) => eventually(async () => (await status(client)) === 200);
const kill = (where = 'true') =>
  db.sql(
    `select pg_terminate_backend(pid, 5000) from pg_stat_activity where application_name = 'leasehold' and ${where}`,
  );
const insert = (em, sku) => em.insert(Item, { id: crypto.randomUUID(), sku });
const count = (tenant, sku) => withTenant(tenant, ({ em }) => em.count(Item, { sku }));
const unavailable = {
  status: 503,
  body: { code: 'TENANT_UNAVAILABLE' },
  headers: { 'retry-after': '1' },
};

for (const fault of ['refuse', 'blackHole']) {
  await t.test(
    `a database that does not connect (${fault}) fails alone, and recovers`,
    async (t) => {
      await recovers(remote);
      far[fault]();
      far.cut();
      const failing = Promise.all(Array.from({ length: 20 }, () => remote('GET', '/v1/items')));
      t.equal(await status(near), 200);
      t.ok(runtime.servers.stats.far.open <= 2, 'it ties up no more than it must');
      for (const reply of await failing) t.match(reply, unavailable);
      far.restore();
      await recovers(remote);
    },
  );
}

await t.test(
  'a connection that went silent while idle is found out before it is used',
  async (t) => {
    await recovers(remote);
    const since = Date.now();
    far.blackHole();
    far.restore();
    await eventually(() => Date.now() - since > 300);
    t.equal((await remote('POST', '/v1/items', { sku: 'after silence' })).status, 201);
  },
);

await t.test('a wrong password is a 503 that shows no secret, until it is mended', async (t) => {
  const { placements } = await runtime.registry.tenants.byName('near');
  const login = runtime.addresses.login(placements.main);
  await db.sql(`alter role ${login.user} password 'changed'`);
  await kill();
  const reply = await near('GET', '/v1/items');
  t.match(reply, unavailable);
  t.match(reply.body.detail, /password/);
  t.notOk(JSON.stringify([reply, logs]).includes(login.password));
  await db.sql(`alter role ${login.user} password '${login.password}'`);
  await recovers(near);
});

await t.test('a password function is asked at each connect', async (t) => {
  const rotate = async (next) => {
    password = next;
    await db.sql(`alter role ${db.owner} password '${next}'`);
    await kill();
  };
  const first = password;
  await rotate('rotated');
  await t.resolves(leasehold.register('later'));
  await rotate(first);
});

await t.test('a backend killed while idle goes unnoticed', async (t) => {
  await recovers(near);
  await kill();
  t.equal(await status(near), 200);
});

await t.test('a backend killed in a statement fails that statement alone', async (t) => {
  const running = withTenant('near', ({ em }) => em.execute('select pg_sleep(20)')).catch(
    (error) => error,
  );
  await eventually(async () => (await kill(`wait_event = 'PgSleep'`)).length);
  t.equal((await running).code, 'TENANT_UNAVAILABLE');
  t.equal(await status(near), 200);
});

await t.test('a transaction whose backend was killed commits nothing, and says so', async (t) => {
  for (const carryOn of [(em) => insert(em, 'second'), () => {}]) {
    const work = withTenant('near', ({ em }) =>
      em.transactional(async (inner) => {
        await insert(inner, 'first');
        await kill();
        await carryOn(inner);
      }),
    );
    await t.rejects(work, { code: 'TENANT_UNAVAILABLE' });
  }
  t.equal(await count('near', ['first', 'second']), 0);
});

await t.test('a transaction that swallowed an error is not acknowledged', async (t) => {
  const work = withTenant('near', ({ em }) =>
    em.transactional(async (inner) => {
      await insert(inner, 'doomed');
      await t.rejects(inner.execute('select 1 / 0'), { code: '22012' });
    }),
  );
  await t.rejects(work, { code: 'TRANSACTION_INVALID' });
});

await t.test('a write whose answer was lost is not sent again', async (t) => {
  await recovers(remote);
  const write = withTenant('remote', ({ em }) => {
    far.cutNextReply();
    return em.execute(
      `insert into items (id, sku, note) select id, id, 'once' from gen_random_uuid() id`,
    );
  });
  await t.rejects(write, { code: 'TENANT_UNAVAILABLE', message: /may or may not/ });
  t.equal(await withTenant('remote', ({ em }) => em.count(Item, { note: 'once' })), 1);
});

await t.test(
  "a statement past the tenant's timeout is stopped, and logged without values",
  async (t) => {
    await admin('PATCH', '/admin/tenants/near', { limits: { statementTimeoutMs: 200 } });
    const slow = withTenant('near', ({ em }) =>
      em.execute(`select pg_sleep(20), 'private', ?`, ['bound']),
    );
    await t.rejects(slow, { code: 'TIMEOUT', message: /200 ms/ });
    t.match(logs.at(-1), {
      msg: 'slow query',
      tenant: 'near',
      sql: /^select pg_sleep\(\?\), \?, \?$/,
    });
    await admin('PATCH', '/admin/tenants/near', { limits: { statementTimeoutMs: null } });
  },
);

await t.test('known tenants outlast the registry for the stated time', async (t) => {
  await recovers(near);
  control.refuse();
  control.cut();
  await eventually(() => !runtime.registry.listener.connected);
  t.equal(await status(near), 200);
  t.equal((await leasehold.as('unheard-of')('GET', '/v1/items')).body.code, 'REGISTRY_UNAVAILABLE');
  await eventually(
    async () => (await near('GET', '/v1/items')).body.code === 'REGISTRY_UNAVAILABLE',
  );
  control.restore();
  await recovers(near);
});

await t.test('the process outlives a crash and restart of PostgreSQL', async (t) => {
  await near('POST', '/v1/items', { sku: 'durable' });
  await cluster.stop('immediate');
  t.equal(await status(near), 503);
  await cluster.start();
  await recovers(near);
  t.equal(await count('near', 'durable'), 1);
  await eventually(() => runtime.registry.listener.connected);
  await t.resolves(leasehold.register('after-restart', { mode: 'schema' }));
});
