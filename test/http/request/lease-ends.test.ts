import { once } from 'node:events';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { defineModule } from '../../../src/index.ts';
import { eventually, startApp } from '../../support/app.ts';
import { Item, shelves } from '../../support/shelves.ts';

/** The handler of the scripted routes. Each test sets its own. */
let handler;
const scripted = defineModule({
  name: 'scripted',
  routes(app) {
    app.all('/run', (request, reply) => handler(request, reply));
    const onSend = (_request, _reply, payload) => sleep(300, payload);
    app.get('/slow-to-send', { onSend }, (request, reply) => handler(request, reply));
    app.post('/valid', { schema: { body: { type: 'object', required: ['x'] } } }, () => 'ok');
  },
});

async function start(t, config) {
  const leasehold = await startApp(t, { modules: [shelves, scripted], ...config });
  const origin = await leasehold.listen();
  const tokens = {};
  for (const id of ['a', 'b']) {
    await leasehold.register(id);
    tokens[id] = `Bearer ${await leasehold.issuer.token(id)}`;
  }
  const stats = () => leasehold.runtime.leases.stats;
  return {
    ...leasehold,
    stats,
    get: (path, tenant = 'a', init = {}) =>
      fetch(origin + path, {
        ...init,
        headers: { authorization: tokens[tenant], ...init.headers },
      }),
    /** Sends the head of a request on a socket of its own. */
    open(line, headers = '', times = 1) {
      const socket = connect(new URL(origin).port, '127.0.0.1').on('error', () => {});
      socket.write(
        `${line} HTTP/1.1\r\nhost: x\r\nauthorization: ${tokens.a}\r\n${headers}\r\n`.repeat(times),
      );
      return socket;
    },
    /** Waits until no context or connection is in use. A lease that ended twice would count as -1. */
    async allReturned(t) {
      const inUse = () => {
        const { open, idle } = leasehold.runtime.servers.stats.main;
        return open - idle;
      };
      await eventually(() => stats().leased === 0 && stats().waiting === 0 && inUse() === 0);
      t.pass('every context and connection is back');
    },
  };
}

const { get, open, stats, allReturned, withTenant, db, logs } = await start(t, {
  pool: { maxContexts: 1, acquireTimeoutMs: 1500, leakWarningMs: 200 },
  server: { maxConnections: 1 },
});
const deleteItems = () => withTenant('a', ({ em }) => em.nativeDelete(Item, {}));
const sleeping = async () =>
  (
    await db.sql(
      `select from pg_stat_activity where wait_event = 'PgSleep' and datname = current_database()`,
    )
  ).length;

await t.test('a lease ends on success, an error and failed validation', async (t) => {
  handler = ({ em }) => em.count(Item);
  t.equal((await get('/v1/run')).status, 200);
  t.equal((await get('/v1/run', 'a', { method: 'HEAD' })).status, 200);
  handler = async ({ em }) => {
    await em.begin();
    await em.count(Item);
    throw new Error('password=hunter2');
  };
  t.notMatch(await (await get('/v1/run')).text(), /hunter2/);
  handler = () => {
    throw new Error('at once');
  };
  t.equal((await get('/v1/run')).status, 500);
  const invalid = { method: 'POST', body: '{}', headers: { 'content-type': 'application/json' } };
  t.equal((await get('/v1/valid', 'a', invalid)).status, 400);
  await allReturned(t);
});

await t.test(
  'a lease lasts for work after the reply, and for a reply after the handler',
  async (t) => {
    const after = Promise.withResolvers();
    handler = async ({ em }, reply) => {
      await reply.send('early');
      await sleep(20);
      after.resolve(await em.count(Item));
    };
    await get('/v1/run');
    t.equal(await after.promise, 0);
    handler = ({ em }, reply) => void setTimeout(async () => reply.send(await em.count(Item)), 20);
    t.equal(await (await get('/v1/run')).text(), '0');
    await allReturned(t);
  },
);

await t.test('a hijacked or streamed reply keeps its lease to the end', async (t) => {
  async function* chunks(em) {
    for (const n of [1, 2, 3])
      yield String((await em.execute('select ? as n, pg_sleep(0.01)', [n]))[0].n);
  }
  handler = async ({ em }) => Readable.from(chunks(em));
  t.equal(await (await get('/v1/run')).text(), '123');
  handler = async ({ em }, reply) => void Readable.from(chunks(em)).pipe(reply.hijack().raw);
  t.equal(await (await get('/v1/run')).text(), '123');
  await allReturned(t);
});

await t.test('an upload holds no lease, and may be cut off', async (t) => {
  const socket = open(
    'POST /v1/run',
    'content-type: application/json\r\ncontent-length: 99\r\nexpect: 100-continue\r\n',
  );
  await once(socket, 'data');
  socket.write('{"half":');
  t.equal((await get('/v1/items', 'b')).status, 200, 'the only context is free');
  socket.destroy();
  await allReturned(t);
});

await t.test('a waiter whose client has gone leaves the queue', async (t) => {
  let ran = false;
  handler = () => {
    ran = true;
    return 'ran';
  };
  await withTenant('b', async () => {
    const socket = open('GET /v1/run');
    await eventually(() => stats().waiting === 1);
    socket.destroy();
    await eventually(() => stats().waiting === 0, 1000);
  });
  await allReturned(t);
  t.notOk(ran);
});

await t.test('a disconnect cancels the running read', async (t) => {
  const failure = Promise.withResolvers();
  handler = ({ em }) => em.execute('select pg_sleep(25)').catch(failure.resolve);
  const socket = open('GET /v1/run');
  await eventually(sleeping);
  socket.destroy();
  t.equal((await failure.promise).code, 'LEASE_ENDED');
  t.equal(await sleeping(), 0);
  await allReturned(t);
});

await t.test("an abandoned handler's write lands in its own tenant", async (t) => {
  t.teardown(deleteItems);
  handler = async ({ em }, reply) => {
    await once(reply.raw, 'close');
    await eventually(() => stats().waiting === 1);
    await em.insert(Item, { id: crypto.randomUUID(), sku: 'abandoned' });
  };
  const socket = open('GET /v1/run');
  await eventually(() => stats().leased === 1);
  socket.destroy();
  t.same(await (await get('/v1/items', 'b')).json(), []);
  t.match(await (await get('/v1/items', 'a')).json(), [{ sku: 'abandoned' }]);
  await allReturned(t);
});

await t.test('a download that is cut off gives back its cursor and connection', async (t) => {
  handler = ({ em }) => {
    const rows = em
      .getConnection()
      .stream(`select repeat('x', 10000) as text, generate_series(1, 1000000)`);
    return Readable.from(rows).map((row) => row.text);
  };
  const socket = open('GET /v1/run');
  await once(socket, 'data');
  t.equal(stats().leased, 1);
  socket.destroy();
  await allReturned(t);
});

await t.test('a lease held too long is logged with its route and tenant', async (t) => {
  logs.length = 0;
  handler = () => eventually(() => logs.find(({ msg }) => /leakWarningMs/.test(msg)));
  t.match(await (await get('/v1/run')).json(), { tenant: 'a', route: 'GET /v1/run' });
});

await t.test('on a full pool, nested work finishes or fails clearly', async (t) => {
  t.teardown(deleteItems);
  await withTenant('a', async ({ em }) => {
    await em.insert(Item, { id: crypto.randomUUID(), sku: 'counted' });
    t.equal(await em.transactional(() => em.fork().count(Item)), 1, 'it joins the transaction');
    const exhausted = { code: 'POOL_EXHAUSTED', message: /needs a larger pool/ };
    const nested = withTenant('b', () => {});
    const separate = em.transactional(async (inner) => {
      await inner.count(Item);
      await inner.transactional((own) => own.count(Item), { propagation: 'requires_new' });
    });
    await Promise.all([t.rejects(nested, exhausted), t.rejects(separate, exhausted)]);
  });
  await allReturned(t);
});

await t.test('pipelined requests give their leases back when the connection goes', async (t) => {
  const { get, open, stats, allReturned } = await start(t, {});
  // With the token and the tenant cached, the requests reach the handler in order.
  await get('/v1/tenant');
  const gate = Promise.withResolvers();
  let started = 0;
  handler = () => (started++ === 0 ? gate.promise : 'queued behind the first');
  const socket = open('GET /v1/run', '', 3);
  await eventually(() => stats().leased === 3);
  socket.destroy();
  await eventually(() => stats().leased === 1);
  gate.resolve('late');
  await allReturned(t);
});

await t.test('a handler that is stuck loses its lease at the timeout', async (t) => {
  const { get, open, allReturned, stats } = await start(t, { http: { requestTimeoutMs: 300 } });
  let em;
  handler = (request) => {
    em = request.em;
    return new Promise(() => {});
  };
  t.match(await (await get('/v1/run')).json(), { status: 504, code: 'TIMEOUT' });
  await t.rejects(em.insert(Item, { sku: 'late' }), { code: 'LEASE_ENDED' });
  handler = () =>
    Readable.from(
      (async function* () {
        for (;;) yield 'x'.repeat(1e6);
      })(),
    );
  const unread = open('GET /v1/run');
  await eventually(() => stats().leased === 1);
  await allReturned(t);
  unread.destroy();
});

await t.test('a request that is passed on as not found keeps its one lease', async (t) => {
  handler = (_request, reply) => void reply.callNotFound();
  t.equal((await get('/v1/run')).status, 404);
  await allReturned(t);
});

await t.test('a handler that fails by its timeout does not answer over it', async (t) => {
  const { get, allReturned } = await start(t, { http: { requestTimeoutMs: 300 } });
  handler = ({ em }) => em.execute('select pg_sleep(10)');
  const reply = await get('/v1/slow-to-send');
  t.same([reply.status, (await reply.json()).code], [504, 'TIMEOUT']);
  await allReturned(t);
});

await t.test(
  'closing answers waiters, finishes what runs and cuts off what is stuck',
  async (t) => {
    const { app, get, stats, db } = await start(t, {
      pool: { maxContexts: 2 },
      shutdownTimeoutMs: 2500,
    });
    const gate = Promise.withResolvers();
    handler = async ({ em, tenant }) =>
      tenant.id === 'a' ? gate.promise.then(() => em.count(Item)) : new Promise(() => {});
    const running = get('/v1/run', 'a');
    const stuck = get('/v1/run', 'b').catch((error) => error.cause.code);
    await eventually(() => stats().leased === 2);
    const waiter = get('/v1/run', 'a');
    await eventually(() => stats().waiting === 1);
    const closed = app.close();
    t.equal((await waiter).status, 503);
    t.equal((await get('/readyz')).status, 503);
    gate.resolve();
    t.equal(await (await running).text(), '0');
    await closed;
    t.equal(await stuck, 'UND_ERR_SOCKET', 'the server closed the connection');
    const mine = `select from pg_stat_activity where datname = current_database() and application_name like 'leasehold%'`;
    await eventually(async () => (await db.sql(mine)).length === 0);
  },
);
