import { randomUUID } from 'node:crypto';
import Fastify from 'fastify';
import t from 'tap';
import { zipf } from '../../../src/cli/load/zipf.ts';
import { folder, leasehold } from '../run.ts';

/** The product routes in memory, under /api. A token is its tenant's id. */
async function shop(t, { seenAs = (tenant) => tenant, before = async () => {} } = {}) {
  const rows = new Map();
  const requests = { a: 0, b: 0 };
  const app = Fastify({ forceCloseConnections: true });
  t.teardown(() => app.close());
  const tenantOf = (request) => request.headers.authorization.slice('Bearer '.length);
  const visible = (request) => {
    const tenant = seenAs(tenantOf(request), request);
    return [...rows.values()].filter((row) => [row.tenant, 'anyone'].includes(tenant));
  };
  const one = (request, reply) =>
    visible(request).find(({ id }) => id === request.params.id) ??
    reply.code(404).send({ code: 'NOT_FOUND' });
  app.addHook('onRequest', async (request, reply) => {
    requests[tenantOf(request)]++;
    return before(request, reply);
  });
  app.post('/api/v1/products', async (request) => {
    const row = { ...request.body, id: randomUUID(), tenant: tenantOf(request) };
    rows.set(row.id, row);
    return row;
  });
  app.get('/api/v1/products', async (request) => ({ items: visible(request) }));
  app.get('/api/v1/products/:id', async (request, reply) => one(request, reply));
  app.patch('/api/v1/products/:id', async (request, reply) => one(request, reply));
  app.delete('/api/v1/products/:id', async (request) => rows.delete(request.params.id));
  const url = `${await app.listen({ host: '127.0.0.1', port: 0 })}/api`;

  function load(options = '', tokens = { tenants: { a: 'a', b: 'b' } }) {
    const args = `load --url ${url} --tokens tokens.json --duration 1 --concurrency 4 ${options}`;
    return leasehold(t, folder(t, { 'tokens.json': tokens }), args.trim().split(' '));
  }
  return { rows, requests, load };
}

t.jobs = 3;

t.test('a sound server passes, with its errors counted by code', async (t) => {
  let writes = 0;
  const { load, rows, requests } = await shop(t, {
    async before({ method, raw }, reply) {
      if (method !== 'PATCH') return;
      if (++writes % 3 === 1) return reply.code(429).send({ code: 'TENANT_BUSY' });
      if (writes % 3 === 2) reply.header('connection', 'close');
      else raw.socket.resetAndDestroy();
    },
  });
  const { status, stdout, stderr } = await load('--skew 3 --writes 50 --json').ended;
  const report = JSON.parse(stdout);
  t.equal(status, 0);
  t.match(stderr, /Loading \[/);
  t.has(report, { tenants: 2, foreignReplies: 0, pool: null });
  t.ok(report.errors['429 TENANT_BUSY'] > 0 && report.errors.ECONNRESET > 0);
  t.ok(report.reads > 0 && report.latencyMs.p50 > 0);
  t.ok(requests.a > requests.b, 'the skew favours the first tenant');
  t.equal(rows.size, 0, 'its products are removed');
});

const MIXES = {
  "lists everyone's products": [
    (id, { params }) => (params.id ? id : 'anyone'),
    /got a product of/,
  ],
  'finds any product by its id': [
    (id, { params }) => (params.id ? 'anyone' : id),
    /got a product of/,
  ],
  'writes as another tenant': [
    (id, { method }) => (method === 'PATCH' ? 'a' : id),
    /b asked for its own/,
  ],
};

for (const [fault, [seenAs, stderr]] of Object.entries(MIXES)) {
  t.test(`a server that ${fault} fails`, async (t) => {
    const { load, rows } = await shop(t, { seenAs });
    const result = await load('--writes 50').ended;
    t.match(result, { status: 1, stderr, stdout: /Replies not the tenant's +[1-9]/ });
    t.equal(rows.size, 0);
  });
}

t.test('Ctrl-C ends the run early, reports and cleans up', async (t) => {
  const { load, rows } = await shop(t);
  const running = load('--duration 60');
  await running.printed(/Loading.* [1-9]\d* requests/);
  t.match(await running.signalGroup('SIGINT'), { status: 0, stdout: /Seconds +[1-5]?\d(\.|\n)/ });
  t.equal(rows.size, 0);
});

t.test('a bad tokens file is refused before any request, and not echoed', async (t) => {
  const { load, requests } = await shop(t);
  const { status, stderr } = await load('', { tenants: { a: 'a', b: 'hunter2\r\nx: y' } }).ended;
  t.equal(status, 1);
  t.match(stderr, /tokens.json:1.*tenants.b must be a token/);
  t.notMatch(stderr, 'hunter2');
  t.same(requests, { a: 0, b: 0 });
});

t.test('tenants are drawn by their Zipf weights', async (t) => {
  const shares = (skew) => {
    const pick = zipf([0, 1, 2], skew);
    const counts = [0, 0, 0];
    for (let at = 0; at < 33; at++) counts[pick((at + 0.5) / 33)]++;
    return counts;
  };
  t.same(shares(0), [11, 11, 11]);
  t.same(shares(1), [18, 9, 6]);
});
