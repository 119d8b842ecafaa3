import t from 'tap';
import { UNOBSERVED } from '../../src/http/plugin.ts';
import { TOP_TENANTS } from '../../src/observability/tenant-activity.ts';
import { eventually, startApp } from '../support/app.ts';
import { testDatabase } from '../support/postgres.ts';
import { shelves } from '../support/shelves.ts';
import { startWireProxy } from '../support/wire-proxy.ts';

let gate = Promise.withResolvers();
const leasehold = await startApp(t, {
  modules: [shelves],
  extend(app) {
    const route = (url, handler) => app.get(url, { config: { leasehold: {} } }, handler);
    route('/nap', ({ em }) => em.execute('select pg_sleep(0.06)'));
    route('/hold', ({ em }) =>
      em.transactional(async (em) => {
        await em.execute('select 1');
        await gate.promise;
        return 'done';
      }),
    );
  },
});
const { admin, runtime, register } = leasehold;
const acme = await register('acme');

/** The series by name and labels, as they are printed. */
async function scrape(client = admin) {
  const { body } = await client('GET', '/metrics');
  const lines = body.split('\n').filter((line) => /^\w/.test(line));
  const pairs = lines.map((line) => /^leasehold_(.*) (\S+)$/.exec(line).slice(1));
  return Object.fromEntries(pairs.map(([name, value]) => [name, Number(value)]));
}

async function growthDuring(work) {
  const before = await scrape();
  await work();
  const after = Object.entries(await scrape());
  return Object.fromEntries(after.map(([name, value]) => [name, value - (before[name] ?? 0)]));
}

await t.test('metrics and activity need the admin scope', async (t) => {
  for (const url of ['/metrics', '/admin/activity']) {
    t.equal((await leasehold.app.inject(url)).statusCode, 401);
    t.match(await acme('GET', url), { status: 403, body: { code: 'FORBIDDEN' } });
  }
  t.match((await admin('GET', '/metrics')).headers['content-type'], /^text\/plain; version=0.0.4/);
});

await t.test(
  'requests are counted by the pattern of their route, never by their path',
  async (t) => {
    const grown = await growthDuring(async () => {
      await acme('POST', '/v1/items', { sku: 'a' });
      for (const n of [1, 2]) await acme('GET', `/v1/items/${crypto.randomUUID()}?n=${n}`);
      await acme('GET', '/v1/no-such-route');
    });
    t.has(grown, {
      'requests_total{method="POST",route="/v1/items",status="201"}': 1,
      'requests_total{method="GET",route="/v1/items/:id",status="404"}': 2,
      'tenant_requests_total{tenant="acme"}': 3,
      'tenant_refusals_total{tenant="acme"}': 0,
      leases_total: 3,
      lease_duration_seconds_count: 3,
    });
    t.notMatch(Object.keys(grown).join(), /no-such-route|[0-9a-f]{8}-/);
  },
);

await t.test('latencies are in seconds, in cumulative buckets', async (t) => {
  const grown = await growthDuring(() => acme('GET', '/nap'));
  t.has(grown, {
    'query_duration_seconds_bucket{le="0.05"}': 0,
    'query_duration_seconds_bucket{le="30"}': 1,
    'query_duration_seconds_bucket{le="+Inf"}': 1,
    'request_duration_seconds_bucket{method="GET",route="/nap",le="0.05"}': 0,
    'request_duration_seconds_count{method="GET",route="/nap"}': 1,
  });
  for (const name of [
    'query_duration_seconds_sum',
    'tenant_database_seconds_total{tenant="acme"}',
  ]) {
    t.ok(grown[name] >= 0.06 && grown[name] < 30, name);
  }
});

await t.test('refusals are counted by code, and for their tenant', async (t) => {
  const limited = await register('limited', { limits: { requestsPerSecond: 1 } });
  let refused;
  const grown = await growthDuring(async () => {
    await leasehold.withToken('nonsense')('GET', '/v1/items');
    await leasehold.as('nobody')('GET', '/v1/items');
    const replies = await Promise.all(Array.from({ length: 8 }, () => limited('GET', '/v1/items')));
    refused = replies.filter(({ status }) => status === 429).length;
  });
  t.ok(refused > 0);
  t.has(grown, {
    'refusals_total{code="TOKEN_INVALID"}': 1,
    'refusals_total{code="TENANT_UNKNOWN"}': 1,
    'refusals_total{code="POOL_EXHAUSTED"}': 0,
    'refusals_total{code="TENANT_BUSY"}': refused,
    'tenant_refusals_total{tenant="limited"}': refused,
  });
  t.notMatch(Object.keys(grown).join(), /nobody/, 'a token cannot make a series');
});

for (const [resource, limits, queue] of [
  ['context', { maxContexts: 1 }, 'contexts_waiting'],
  ['connection', { maxConnections: 1 }, 'connections_waiting{server="main"}'],
]) {
  await t.test(`a wait for a ${resource} is seen while it lasts, and timed`, async (t) => {
    const client = await register(resource, { limits });
    await client('GET', '/v1/items');
    gate = Promise.withResolvers();
    let leastSeconds;
    const grown = await growthDuring(async () => {
      const replies = [client('GET', '/hold'), client('GET', '/hold')];
      await eventually(async () => (await scrape())[queue] === 1);
      const since = performance.now();
      const held = (await scrape())[`tenant_contexts_leased{tenant="${resource}"}`];
      t.equal(held, resource === 'context' ? 1 : 2);
      await acme('GET', '/nap');
      leastSeconds = (performance.now() - since) / 1000;
      gate.resolve();
      await Promise.all(replies);
    });
    t.ok(grown[`${resource}_wait_seconds_sum`] >= leastSeconds);
    t.ok(grown[`tenant_wait_seconds_total{tenant="${resource}"}`] >= leastSeconds);
  });
}

await t.test('a request whose client leaves is counted as 499', async (t) => {
  gate = Promise.withResolvers();
  const leave = new AbortController();
  const headers = { authorization: `Bearer ${await leasehold.issuer.token('acme')}` };
  const reply = fetch(`${await leasehold.listen()}/hold`, { headers, signal: leave.signal });
  await eventually(() => runtime.leases.stats.leased === 1);
  leave.abort();
  await t.rejects(reply, { name: 'AbortError' });
  const name = 'requests_total{method="GET",route="/hold",status="499"}';
  t.equal(await eventually(async () => (await scrape())[name]), 1);
  gate.resolve();
});

await t.test('only the busiest tenants have series, and the activity names the same', async (t) => {
  const crowd = 4 * TOP_TENANTS;
  for (let n = 0; n < crowd; n++) await (await register(`t${n}`))('GET', '/v1/tenant');
  for (let naps = 0; naps < 3; naps++) await acme('GET', '/nap');
  const names = Object.keys(await scrape());
  const named = names.flatMap((name) => /^tenant_requests_total.*"(.*)"/.exec(name)?.[1] ?? []);
  t.ok(named.length >= TOP_TENANTS && named.length < crowd, `${named.length} tenants`);
  const { body } = await admin('GET', '/admin/activity');
  t.same(
    body.tenants.map(({ id }) => id),
    named,
  );
  t.ok(body.tenants.find(({ id }) => id === 'acme').recent.databaseMs >= 180);
  const later = (await admin('GET', '/admin/activity')).body;
  t.equal(later.totals.requests, body.totals.requests, 'watching is not load');
});

await t.test('connections and operations are those of the pool and the registry', async (t) => {
  const { body } = await admin('POST', '/admin/migrations', {});
  await runtime.operations.wait(body.id);
  const series = await scrape();
  const { max, opened, evicted } = runtime.servers.stats.main;
  t.has(series, {
    'operations{kind="migration",status="succeeded"}': 1,
    'operations{kind="move",status="failed"}': 0,
    'connections_max{server="main"}': max,
    'connections_opened_total{server="main"}': opened,
    'connections_evicted_total{server="main"}': evicted,
    registry_up: 1,
  });
});

await t.test(
  'an instance has its own counters, and serves them without the registry',
  async (t) => {
    const db = await testDatabase(t);
    const proxy = await startWireProxy(t, db.url);
    const other = await startApp(t, { db, controlUrl: proxy.url, modules: [] });
    proxy.blackHole();
    t.has(await scrape(other.admin), { registry_up: 0, leases_total: 0 });
    proxy.restore();
    proxy.cut();
  },
);

await t.test('the switch for the benchmark stops all counting', async (t) => {
  const other = await startApp(t, { like: leasehold, [UNOBSERVED]: true });
  t.equal((await other.as('acme')('GET', '/v1/items')).status, 200);
  t.same(other.runtime.leases.eventNames(), []);
  t.has((await other.admin('GET', '/admin/activity')).body.totals, { requests: 0, leases: 0 });
});

await t.test('the routes can be left out', async (t) => {
  const other = await startApp(t, { like: leasehold, omitRoutes: ['metrics', 'console'] });
  for (const url of ['/metrics', '/console']) t.equal((await other.admin('GET', url)).status, 404);
  t.equal((await other.admin('GET', '/admin/activity')).status, 200);
});
