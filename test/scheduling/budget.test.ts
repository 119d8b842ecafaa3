import t from 'tap';
import { fakeServer } from '../support/fake-server.ts';

const outcome = (promise) =>
  promise.then(
    () => 'served',
    (error) => error.code ?? error.message,
  );
const idleOn = ({ live }) => [...live].map(({ database }) => database).sort();

t.test('a full budget closes the idle connection that is used least', async (t) => {
  const server = fakeServer();
  for (const database of ['hot', 'hot', 'hot', 'cold', 'new']) {
    void server.use(database, 1);
    await server.clock.advance(100);
  }
  t.same(idleOn(server), ['hot', 'new'], 'although hot was used longest ago');
  t.equal(server.peak, 2);
});

t.test("a database's waiters are served before its connection is given away", async (t) => {
  const server = fakeServer({ max: 1 });
  const uses = ['a', 'b', 'a', 'b', 'a', 'b'].map((database) => server.use(database, 5));
  await server.clock.advance(500);
  await Promise.all(uses);
  t.same(server.opens, ['a', 'b']);
});

t.test('a database that always has waiters cannot keep its connection for ever', async (t) => {
  const server = fakeServer({ max: 1 });
  let flooding = true;
  const flood = async () => {
    while (flooding) await server.use('busy', 5);
  };
  const floods = [flood(), flood(), flood()];
  await server.clock.advance(1000);
  let servedAt;
  void server.use('quiet', 1).then(() => (servedAt = server.clock.now()));
  await server.clock.advance(300);
  t.ok(servedAt);
  flooding = false;
  await server.clock.advance(1000);
  await Promise.all(floods);
});

t.test('a connection stays with a borrower between two of its statements', async (t) => {
  const server = fakeServer({ max: 1 });
  const requester = { tenant: 'a', active: true };
  const request = (async () => {
    for (let statement = 0; statement < 3; statement++) {
      await server.use('a', 2, requester);
      await server.sleep(3);
    }
    requester.active = false;
  })();
  const other = server.use('b', 1);
  await server.clock.advance(200);
  await Promise.all([request, other]);
  t.same(server.opens, ['a', 'b']);
});

t.test('a burst opens no more connections than it turns out to need', async (t) => {
  const server = fakeServer({ max: 40 });
  for (let n = 0; n < 15; n++) void server.use('a', 1);
  await server.clock.advance(200);
  t.equal(server.opens.length, 2);
});

t.test('by default no tenant holds more than half, and past the deadline it is busy', async (t) => {
  const server = fakeServer({ max: 4 });
  const held = [1, 2, 3].map(() => outcome(server.acquire('db', { tenant: 'greedy' })));
  const quiet = outcome(server.acquire('db', { tenant: 'quiet' }));
  await server.clock.advance(6000);
  t.same(await Promise.all([...held, quiet]), ['served', 'served', 'TENANT_BUSY', 'served']);
});

t.test('a failing database is tried less and less often, and recovers by itself', async (t) => {
  const server = fakeServer();
  server.broken.add('a');
  const results = [];
  for (let n = 0; n < 100; n++) {
    results.push(outcome(server.use('a', 1)));
    await server.clock.advance(50);
  }
  t.same(new Set(await Promise.all(results)), new Set(['refused']));
  t.ok(server.opens.length <= 9, `${server.opens.length} tries in five seconds`);
  server.broken.clear();
  await server.clock.advance(1000);
  const again = outcome(server.use('a', 1));
  await server.clock.advance(50);
  t.equal(await again, 'served');
});

t.test(
  'databases that are known not to answer tie up a quarter of the budget at most',
  async (t) => {
    const server = fakeServer({ max: 4 });
    const silent = ['s1', 's2', 's3', 's4'];
    for (const database of silent) server.silent.add(database);
    for (const pause of [4000, 0]) {
      for (const database of silent) void outcome(server.use(database, 1));
      await server.clock.advance(pause);
    }
    t.equal(server.budget.stats.open, 1);
  },
);

t.test('when the server is full, idle connections are shed and the caller waits', async (t) => {
  const server = fakeServer({ max: 10 });
  server.room = 1;
  void server.use('a', 1);
  await server.clock.advance(100);
  const second = outcome(server.use('b', 1));
  await server.clock.advance(1000);
  t.equal(await second, 'served');
  t.same(idleOn(server), ['b']);
});

t.test('connections retire when idle or old, and unused databases are forgotten', async (t) => {
  const server = fakeServer({ idleTimeoutMs: 3000, maxLifetimeMs: 10_000 });
  for (let second = 0; second < 15; second++) {
    void server.use('a', 1);
    await server.clock.advance(1000);
  }
  t.equal(server.opens.length, 2, 'one reached its lifetime while in steady use');
  await server.clock.advance(4000);
  t.equal(server.count, 0);
  await server.clock.advance(300_000);
  t.ok(server.budget.unused);
});

t.test('closing answers the waiters and closes what is lent or opening', async (t) => {
  const server = fakeServer();
  void server.acquire('a');
  await server.clock.advance(50);
  const waiter = outcome(server.acquire('b'));
  const closed = server.budget.close(new Error('closing'));
  await server.clock.advance(50);
  await closed;
  t.equal(await waiter, 'closing');
  t.equal(server.count, 0);
});

t.test('callers who need a part share a connection, as far as it and their caps go', async (t) => {
  const server = fakeServer({ max: 4 });
  const loans = [];
  const ask = (tenant, part) =>
    void server.acquire('db', { tenant }, part).then((loan) => loans.push({ tenant, loan }));
  for (const tenant of ['a', 'a', 'a', 'b']) ask(tenant, 0.25);
  await server.clock.advance(100);
  t.same(
    loans.map(({ tenant }) => tenant),
    ['a', 'b', 'a'],
    'a is at its cap of two',
  );
  t.equal(server.opens.length, 1);
  ask('c', 0.5);
  ask('d', 1);
  await server.clock.advance(100);
  t.equal(new Set(loans.map(({ loan }) => loan.connection)).size, 3);
});

t.test('a shared connection returns with its last borrower, and one doubt closes it', async (t) => {
  for (const reusable of [true, false]) {
    const server = fakeServer();
    const asked = ['a', 'b'].map((tenant) => server.acquire('db', { tenant }, 0.25));
    await server.clock.advance(30);
    const [first, second] = await Promise.all(asked);
    const letGo = first.sharing.hold();
    first.release(reusable);
    second.release(true);
    await server.clock.advance(10);
    t.match(server.budget.stats, { open: 1, idle: 0 });
    letGo(true);
    await server.clock.advance(10);
    t.match(server.budget.stats, reusable ? { open: 1, idle: 1 } : { open: 0, idle: 0 });
  }
});

t.test('a connection that always has sharers goes to a waiter who needs all of it', async (t) => {
  const server = fakeServer({ max: 1 });
  let flooding = true;
  const flood = async (tenant, ms) => {
    while (flooding) {
      const loan = await server.acquire('db', { tenant }, 0.25);
      loan.sharing.closeIfWanted();
      await server.sleep(ms);
      loan.release(true);
    }
  };
  const floods = [flood('a', 7), flood('b', 11), flood('c', 13)];
  await server.clock.advance(100);
  let served = false;
  void server.use('db', 1, { tenant: 'writer' }).then(() => (served = true));
  await server.clock.advance(50);
  t.ok(served);
  flooding = false;
  await server.clock.advance(100);
  await Promise.all(floods);
});

t.test('with more databases than places, one place is freed before it is needed', async (t) => {
  const server = fakeServer({ max: 8 });
  const visit = async (database) => {
    void server.use(database, 1);
    await server.clock.advance(30);
  };
  for (let n = 0; n < 16; n++) await visit(`d${n % 8}`);
  t.match(server.budget.stats, { open: 8, evicted: 0 }, 'not while they all fit');
  await visit('d8');
  t.equal(server.budget.stats.open, 7);
  const askedAt = server.clock.now();
  const waited = server.acquire('d9').then(() => server.clock.now() - askedAt);
  await server.clock.advance(30);
  t.equal(await waited, 20, 'the time of a connect, without that of a close');
});

t.test("a burst for rare databases takes only a few of the busy ones' connections", async (t) => {
  const server = fakeServer({ max: 12 });
  for (let n = 0; n < 24; n++) {
    void server.use(`busy ${n % 12}`, 1);
    await server.clock.advance(30);
  }
  for (let n = 0; n < 9; n++) void server.use(`rare ${n}`, 1);
  await server.clock.advance(190);
  t.equal(server.opens.length, 21);
  t.equal(idleOn(server).filter((name) => name.startsWith('busy')).length, 8);
});
