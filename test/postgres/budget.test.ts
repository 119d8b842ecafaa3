import t from 'tap';
import { eventually, startApp } from '../support/app.ts';
import { crowd } from '../support/crowd.ts';
import { ownCluster, withParts } from '../support/postgres.ts';
import { Item, shelves } from '../support/shelves.ts';

await t.test('more databases than connections are served within the budget', (t) =>
  crowd(t, { tenants: 8, maxConnections: 3, clients: 16, requests: 300 }),
);

await t.test('a connection string counts against its host and port', async (t) => {
  const { db, register, runtime } = await startApp(t, {
    modules: [shelves],
    server: { maxConnections: 1 },
  });
  await db.sql(`create database ${db.owner}_own owner ${db.owner}`);
  const own = await register('own', {
    connectionString: withParts(db.url, { pathname: `${db.owner}_own` }),
  });
  const shared = await register('shared');
  for (const client of [own, shared, own]) t.equal((await client('GET', '/v1/items')).status, 200);
  t.same(Object.keys(runtime.servers.stats), ['main']);
  t.equal(runtime.servers.stats.main.open, 1);
});

await t.test('a server with fewer connections than the budget makes callers wait', async (t) => {
  const cluster = await ownCluster(t, {
    settings: { max_connections: 10, superuser_reserved_connections: 1 },
  });
  const leasehold = await startApp(t, {
    db: await cluster.testDatabase(t),
    modules: [shelves],
    pool: { acquireTimeoutMs: 60_000 },
    server: { maxConnections: 60 },
  });
  await leasehold.register('crowd');
  await leasehold.register('late', { mode: 'database' });
  const budget = () => leasehold.runtime.servers.stats.main;
  const refusals = () => leasehold.logs.filter(({ msg }) => msg === 'cannot connect');
  const gate = Promise.withResolvers();
  const calls = [];
  const failures = [];
  let holding = 0;
  const hold = async (em, n) => {
    const [row] = await em.execute('select ?::int as n', [n]);
    holding++;
    await gate.promise;
    return row.n;
  };
  const call = (tenant) => {
    const n = calls.length;
    const result = leasehold.withTenant(tenant, ({ em }) =>
      em.transactional((inner) => hold(inner, n)),
    );
    calls.push(result.catch((error) => failures.push(error)));
  };
  const untilRefusedTwiceMore = () => {
    const enough = refusals().length + 2;
    const accountedFor = () => holding + budget().waiting + failures.length === calls.length;
    return eventually(() => refusals().length >= enough && accountedFor());
  };

  for (let n = 0; n < 20; n++) call('crowd');
  await untilRefusedTwiceMore();
  // This tenant's database has no open connection that its caller could wait for.
  call('late');
  await untilRefusedTwiceMore();
  for (const { cause } of refusals()) t.match(cause, /too many clients|connection slots/);
  t.ok(holding > 0 && holding < 10, `the server had room for ${holding} callers`);
  t.ok(budget().open < budget().max, 'the budget itself has room');
  t.same(failures, [], 'the other callers wait');
  gate.resolve();
  t.same(await Promise.all(calls), [...calls.keys()], 'and are served once connections are free');
});

await t.test(
  'a tenant that floods leaves room for another, and its cap can be changed',
  async (t) => {
    const { register, withTenant, admin, runtime } = await startApp(t, {
      modules: [shelves],
      server: { maxConnections: 4 },
    });
    await register('loud');
    const quiet = await register('quiet');
    for (const cap of [2, 3]) {
      const gate = Promise.withResolvers();
      let holding = 0;
      const hog = () =>
        withTenant('loud', ({ em }) =>
          em.transactional(async (inner) => {
            await inner.count(Item);
            holding++;
            await gate.promise;
          }),
        );
      const flood = Promise.all(Array.from({ length: 40 }, hog));
      await eventually(() => holding === cap && runtime.servers.stats.main.waiting === 40 - cap);
      t.equal((await quiet('GET', '/v1/items')).status, 200);
      t.equal(holding, cap);
      gate.resolve();
      await flood;
      await admin('PATCH', '/admin/tenants/loud', { limits: { maxConnections: 3 } });
    }
  },
);
