import pg from 'pg';
import t from 'tap';
import { Batch } from '../../src/postgres/batch.ts';
import { Connection } from '../../src/postgres/connection.ts';
import { Pipeline } from '../../src/postgres/pipeline.ts';
import { ReadTimes } from '../../src/postgres/read-times.ts';
import { residentSql } from '../../src/storage/catalog/resident-sql.ts';
import { eventually, startApp } from '../support/app.ts';
import { holdTimers } from '../support/hold-timers.ts';
import { gate, move, notes } from '../support/notes.ts';
import { connectTo, testDatabase } from '../support/postgres.ts';
import { startWireProxy } from '../support/wire-proxy.ts';

const [BLOCKING_LOCK, LEFT_LOCK] = [7, 42];
const CONNECT_TIMEOUT_MS = 100_000;
const STATEMENT_TIMEOUT_MS = 110_000;

// `lower` is among the names that a plain read may call. This one does what it is told, and gives
// the number of session locks that an earlier read has left on the connection.
const up = `
  create table entries (tenant_id uuid, id uuid default gen_random_uuid(), primary key (tenant_id, id));
  create function lower(body text, action text) returns int language plpgsql as $$ begin
    if action ~ 'lock' then perform pg_advisory_lock(${LEFT_LOCK}); end if;
    if action ~ 'wait' then perform pg_advisory_xact_lock_shared(${BLOCKING_LOCK}); end if;
    if action ~ 'write' then insert into entries default values; end if;
    if action ~ 'notify' then perform pg_notify('news', body); end if;
    if action ~ 'sleep' then perform pg_sleep(60); end if;
    if action ~ 'nap' then perform pg_sleep(0.005); end if;
    if action ~ 'fail' then raise 'failed for %', body; end if;
    if action ~ 'die' then perform pg_terminate_backend(pg_backend_pid()); end if;
    return (select count(*) from pg_locks
      where pid = pg_backend_pid() and locktype = 'advisory' and objid = ${LEFT_LOCK} and action !~ 'lock');
  end $$`;
const READ = 'select body, lower(body, ?) as locks from notes';

const db = await testDatabase(t);
const proxy = await startWireProxy(t, db.url);
const app = await startApp(t, {
  db,
  modules: [notes({ name: '002', up })],
  controlUrl: db.url,
  server: { url: proxy.url, maxConnections: 8 },
  connections: { connectTimeoutMs: CONNECT_TIMEOUT_MS, checkAfterIdleMs: 600_000 },
  limits: { statementTimeoutMs: STATEMENT_TIMEOUT_MS },
  configurations: { brief: { statementTimeoutMs: 200 } },
});
const TENANTS = { a: 'shared', b: 'shared', c: 'schema', d: 'shared' };
for (const [id, mode] of Object.entries(TENANTS)) {
  await app.register(id, { mode });
  await app.withTenant(id, ({ em }) => em.execute('insert into notes (body) values (?)', [id]));
}

const own = (id) => [{ body: id, locks: 0 }];
const pool = () => app.runtime.servers.stats.main;
const allIdle = () => eventually(() => pool().idle === pool().open);
const waitingBackends = async () =>
  (
    await db.sql(
      `select from pg_stat_activity where datname = current_database() and wait_event = 'advisory'`,
    )
  ).length;

/** Makes every read count as quick. Returns a function that gives the number of reads in each write. */
function pipelineAll(t) {
  t.capture(ReadTimes.prototype, 'partFor', () => 1 / 16);
  t.intercept(Connection.prototype, 'isNew', { value: false });
  return watchWrites(t);
}

/** As `pipelineAll`, and no pipeline stalls, however busy the machine is. */
function pipelineWithoutStalls(t) {
  const writes = pipelineAll(t);
  const { sendAhead } = Connection.prototype;
  t.capture(Connection.prototype, 'sendAhead', function (batches) {
    const { roundTripMs } = this;
    t.teardown(() => void (this.roundTripMs = Math.min(roundTripMs, this.roundTripMs)));
    this.roundTripMs = STATEMENT_TIMEOUT_MS;
    sendAhead.call(this, batches);
  });
  return writes;
}

function watchWrites(t) {
  const writes = t.capture(Connection.prototype, 'sendAhead', Connection.prototype.sendAhead);
  return () => writes.args().map(([batches]) => batches.length);
}

/**
 * Starts the reads in one turn of the event loop, in order, each on a lease of its own. A read is
 * `'tenant action'`, or that with the options of `withTenant`. Gives a promise for each outcome.
 */
async function together(...reads) {
  for (const id of Object.keys(TENANTS))
    await app.withTenant(id, ({ em }) => em.execute('select 1'));
  await allIdle();
  const start = gate();
  const outcomes = [];
  for (const read of reads) {
    const [words, options] = [read].flat();
    const [id, ...action] = words.split(' ');
    const work = async ({ em }) => {
      await start.pass();
      return em.execute(READ, [`do ${action.join(' ')}`]);
    };
    outcomes.push(app.withTenant(id, work, options).catch((error) => error));
    await eventually(() => start.arrived === outcomes.length);
  }
  start.open();
  return outcomes;
}

/** Makes the reads with `wait` wait, until the result is called. */
async function block(t) {
  const blocker = await connectTo(t, db.superuserUrl);
  await blocker.query(`select pg_advisory_lock(${BLOCKING_LOCK})`);
  return () => blocker.query('select pg_advisory_unlock_all()');
}

async function listen(t) {
  const listener = await connectTo(t, db.url);
  const heard = [];
  listener.on('notification', ({ payload }) => heard.push(payload));
  await listener.query('listen news');
  return async () => {
    await allIdle();
    await listener.query('select 1');
    return heard.toSorted();
  };
}

await t.test('the reads of one turn go out in one write, and each gets its own rows', async (t) => {
  const writes = pipelineAll(t);
  const ids = ['a', 'b', 'c', 'd', 'c', 'a'];
  t.same(await Promise.all(await together(...ids)), ids.map(own));
  t.ok(writes().includes(ids.length));
});

await t.test('what one read leaves on the session is gone for the next', async (t) => {
  pipelineWithoutStalls(t);
  t.same(await Promise.all(await together('a lock', 'b', 'c lock', 'd')), [...'abcd'].map(own));
});

await t.test('the reads behind one that waits are answered while it waits', async (t) => {
  const writes = pipelineAll(t);
  const unblock = await block(t);
  const [a, b, c, d] = await together('a', 'b wait', 'c', 'd');
  t.same(await Promise.all([a, c, d]), [...'acd'].map(own));
  t.ok(writes().includes(4));
  await eventually(async () => (await waitingBackends()) === 1);
  await unblock();
  t.same(await b, own('b'));
  await allIdle();
});

await t.test('a read that comes while a pipeline has stalled does not join it', async (t) => {
  pipelineAll(t);
  const unblock = await block(t);
  const [a, b] = await together('a wait', 'b');
  await b;
  t.same(await app.withTenant('d', ({ em }) => em.execute(READ, ['do'])), own('d'));
  await unblock();
  t.same(await a, own('a'));
});

await t.test(
  'a read that fails has its own error, and those behind it see nothing of it',
  async (t) => {
    const writes = pipelineWithoutStalls(t);
    const [a, b, c, d] = await Promise.all(await together('a', 'b lock fail', 'c', 'd'));
    t.match(b, { message: /failed for b/ });
    t.same([a, c, d], [...'acd'].map(own));
    t.ok(writes().includes(4));
  },
);

await t.test('a timeout at the end of a pipeline is scrubbed', async (t) => {
  pipelineWithoutStalls(t);
  await Promise.all(await together('a', ['b lock sleep', { configuration: 'brief' }]));
  await allIdle();
  t.same(
    await db.sql(`select from pg_locks where objid = ${LEFT_LOCK} and locktype = 'advisory'
    and database = (select oid from pg_database where datname = current_database())`),
    [],
  );
});

await t.test('a read that passes its time limit is not sent again', async (t) => {
  pipelineWithoutStalls(t);
  const runs = t.capture(Connection.prototype, 'createBatch', Connection.prototype.createBatch);
  const [a, b, d] = await Promise.all(
    await together('a', ['b sleep', { configuration: 'brief' }], 'd'),
  );
  t.match(b, { code: 'TIMEOUT', message: /200 ms/ });
  t.same([a, d], [own('a'), own('d')]);
  t.equal(
    runs.args().filter(([all]) => all.some(({ values }) => values?.[0] === 'do sleep')).length,
    1,
  );
});

await t.test('a read whose caller has gone is cancelled, and no other is', async (t) => {
  pipelineAll(t);
  const unblock = await block(t);
  const caller = new AbortController();
  const [a, b, d] = await together('a', ['b wait', { signal: caller.signal }], 'd wait');
  await eventually(async () => (await waitingBackends()) === 2);
  caller.abort();
  t.match(await b, { code: 'LEASE_ENDED' });
  // The abandoned try of d is cancelled too, which leaves only its second.
  await eventually(() => pool().open - pool().idle === 1);
  await eventually(async () => (await waitingBackends()) === 1);
  await unblock();
  t.same(await Promise.all([a, d]), [own('a'), own('d')]);
});

await t.test('the reads around one that loses the connection are answered', async (t) => {
  pipelineWithoutStalls(t);
  const [a, b, c, d] = await Promise.all(await together('a', 'b die', 'c', 'd'));
  t.match(b, { code: 'TENANT_UNAVAILABLE' });
  t.same([a, c, d], [...'acd'].map(own));
});

await t.test('a server that goes silent is given up', async (t) => {
  const writes = pipelineAll(t);
  const [a] = await together('a sleep', 'b');
  const limits = holdTimers(t, STATEMENT_TIMEOUT_MS + CONNECT_TIMEOUT_MS);
  await eventually(() => writes().includes(2));
  await limits.fire();
  t.match(await a, { code: 'TENANT_UNAVAILABLE' });
  await allIdle();
});

await t.test('a read that hides a write or a notification has it once', async (t) => {
  for (const [trouble, first] of Object.entries({
    nothing: 'a',
    'a wait': 'a wait',
    'a failure': 'a fail',
  })) {
    await t.test(`behind ${trouble}`, async (t) => {
      pipelineAll(t);
      // On a busy machine, the abandoned try that notifies could be taken for slow.
      t.capture(Connection.prototype, 'cancel');
      await db.sql('delete from leasehold_shared.entries');
      const heard = await listen(t);
      const unblock = await block(t);
      const [a, ...others] = await together(first, 'c notify', 'b write', 'd write');
      t.same(await Promise.all(others), [...'cbd'].map(own));
      await unblock();
      await a;
      t.same(await heard(), ['c']);
      t.equal((await db.sql('select from leasehold_shared.entries')).length, 2);
    });
  }
});

await t.test('nor is it repeated when the answers are lost', async (t) => {
  pipelineWithoutStalls(t);
  await db.sql('delete from leasehold_shared.entries');
  const heard = await listen(t);
  const outcomes = await together('a notify', 'b write', 'd');
  proxy.cutNextReply();
  t.same(await Promise.all(outcomes), [...'abd'].map(own));
  t.same(await heard(), ['a']);
  t.equal((await db.sql('select from leasehold_shared.entries')).length, 1);
});

await t.test("a move's fence holds up its own tenant, and no other", async (t) => {
  pipelineAll(t);
  const { key, placements } = await app.runtime.registry.tenants.byName('b');
  const fence = await connectTo(t, db.superuserUrl);
  await fence.query(`select pg_advisory_lock(${residentSql(placements.main, key).lock})`);
  const [a, b, c, d] = await (async () => {
    const start = gate();
    const read = (id) =>
      app.withTenant(id, ({ em }) => start.pass().then(() => em.execute(READ, ['do'])));
    const outcomes = [...'abcd'].map(read);
    await eventually(() => start.arrived === 4);
    start.open();
    return outcomes;
  })();
  t.same(await Promise.all([a, c, d]), [...'acd'].map(own));
  t.equal(await Promise.race([b, 'waiting']), 'waiting');
  await fence.query('select pg_advisory_unlock_all()');
  t.same(await b, own('b'));
});

await t.test('every read gets its own rows while a tenant moves', async (t) => {
  const writes = pipelineAll(t);
  let moving = true;
  const wrong = [];
  const reader = async (id) => {
    while (moving) {
      const rows = await app.withTenant(id, ({ em }) => em.execute('select body from notes'));
      if (rows.length !== 1 || rows[0].body !== id) wrong.push({ id, rows });
    }
  };
  const readers = [...'abcdabcd'].map(reader);
  const moved = await move(app, 'd', { mode: 'schema' }).finally(() => (moving = false));
  await Promise.all(readers);
  t.equal(moved.status, 'succeeded');
  t.same(wrong, []);
  t.ok(writes().some((reads) => reads > 1));
});

await t.test(
  'a read is pipelined once it has been quick, and not while it is slow or writes',
  async (t) => {
    const writes = watchWrites(t);
    const round = (text) =>
      Promise.all(
        [...'aabb'].map((id) => app.withTenant(id, ({ em }) => em.execute(text, ['do write']))),
      );
    const wasPipelined = async (text) => {
      await round(text);
      return writes().some((reads) => reads > 1);
    };
    const quick = 'select body from notes where body <> ?';
    t.notOk(await wasPipelined(quick));
    await eventually(() => wasPipelined(quick));
    const slow = 'select count(*) from pg_class a, pg_class b where a.relname <> ?';
    for (const text of [slow, READ])
      for (let n = 0; n < 8; n++) t.notOk(await wasPipelined(text), text);
  },
);

await t.test(
  'a library that puts a query of its own before each gets no answer of a read',
  async (t) => {
    const writes = pipelineAll(t);
    const { query } = pg.Client.prototype;
    t.capture(pg.Client.prototype, 'query', function (first, ...rest) {
      if (first instanceof Batch) query.call(this, `set application_name = 'traced'`);
      return query.call(this, first, ...rest);
    });
    for (const ids of [[...'abcd'], ['b']])
      t.same(await Promise.all(await together(...ids)), ids.map(own));
    t.ok(writes().includes(4));
  },
);

await t.test("an application's type parser that throws shifts no answer", async (t) => {
  pipelineWithoutStalls(t);
  await Promise.all(await together('a', 'b'));
  const { handleDataRow } = Batch.prototype;
  let thrown = false;
  t.capture(Batch.prototype, 'handleDataRow', function (message) {
    if (thrown || message.fields[0] !== 'b') return handleDataRow.call(this, message);
    thrown = true;
    throw new Error('This is no number.');
  });
  t.same(await Promise.all(await together(...'abcd')), [...'abcd'].map(own));
  t.ok(thrown);
});

await t.test('nothing is pipelined behind a pooler', async (t) => {
  const pooler = await startWireProxy(t, db.url);
  pooler.actAsPooler();
  const pooled = await startApp(t, { like: app, servers: { main: { url: pooler.url } } });
  const writes = pipelineAll(t);
  const read = (id) => pooled.withTenant(id, ({ em }) => em.execute(READ, ['do']));
  for (let n = 0; n < 3; n++)
    t.same(await Promise.all([...'aabb'].map(read)), [...'aabb'].map(own));
  t.same(writes(), []);
});

await t.test('a read is not kept behind many that are each a little slow', async (t) => {
  pipelineAll(t);
  const runs = t.capture(Connection.prototype, 'run', Connection.prototype.run);
  const naps = [...'aaaabbbbcccc'].map((id) => `${id} nap`);
  t.same((await Promise.all(await together(...naps, 'd last'))).at(-1), own('d'));
  t.ok(
    runs.args().some(([all]) => all.some(({ values }) => values?.[0] === 'do last')),
    'it was sent again',
  );
});

await t.test(
  'a read that is prepared again in a pipeline gets the columns that it has then',
  async (t) => {
    const writes = pipelineWithoutStalls(t);
    const table = `"${(await app.runtime.registry.tenants.byName('c')).placements.main.schema}".entries`;
    await db.sql(
      `alter table ${table} add first text default 'one', add second text default 'two'`,
    );
    await app.withTenant('c', ({ em }) => em.execute('insert into entries default values'));
    const read = () =>
      app.withTenant('c', ({ em }) => em.execute('select * from entries limit 1', [], 'get'));
    const unblock = await block(t);
    const wait = () => app.withTenant('a', ({ em }) => em.execute(READ, ['do wait']));
    const [first, , second] = [read(), wait(), read()];
    t.match(await first, { first: 'one', second: 'two' });
    const third = read();
    await eventually(() => writes().includes(1));
    await db.sql(`alter table ${table} drop first`);
    await unblock();
    for (const row of await Promise.all([second, third]))
      t.same([row.first, row.second], [undefined, 'two']);
  },
);

await t.test(
  'a read whose caller has gone gets no extra time while others wait behind it',
  async (t) => {
    pipelineAll(t);
    const unblock = await block(t);
    const { join } = Pipeline;
    const tickets = [];
    t.capture(Pipeline, 'join', (...args) => tickets[tickets.push(join(...args)) - 1]);
    const { sendAhead } = Connection.prototype;
    t.capture(Connection.prototype, 'sendAhead', function (batches) {
      this.roundTripMs = 0;
      sendAhead.call(this, batches);
      tickets.at(-2).cancel();
    });
    // The wait for an abandoned read never ends here.
    const extraTime = holdTimers(t, 100);
    const [a, b] = await together('a wait', 'b');
    t.same(await b, own('b'));
    await unblock();
    await a;
    await allIdle();
    t.equal(extraTime.count(), 0);
  },
);
