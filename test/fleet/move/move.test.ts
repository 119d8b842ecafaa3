import pg from 'pg';
import t from 'tap';
import { planMove } from '../../../src/fleet/move/plan-move.ts';
import { defineModule } from '../../../src/index.ts';
import { Transfer } from '../../../src/storage/copy/transfer.ts';
import { eventually, startApp } from '../../support/app.ts';
import { testDatabase } from '../../support/postgres.ts';
import {
  ahead,
  awkward,
  FILLING,
  inVault,
  move,
  oddRow,
  rowsIn,
  rowsOf,
  run,
  testJob,
  vault,
} from './awkward.ts';

const db = await testDatabase(t);
// Only this database formats values like this. They must reach other databases unchanged.
await db.sql(`
  alter database ${db.database} set datestyle = 'SQL, DMY';
  alter database ${db.database} set intervalstyle = sql_standard;
  alter database ${db.database} set timezone = 'Asia/Tokyo';
  alter database ${db.database} set extra_float_digits = -3`);
const app = await startApp(t, { db, modules: [awkward], pool: { acquireTimeoutMs: 10_000 } });
const { registry } = app.runtime;
const transfer = Transfer.prototype;

async function filled(id, fields = {}, on = app) {
  await on.register(id, fields);
  await run(on, id, ...FILLING);
  return registry.tenants.byName(id);
}

const isEmpty = (tables) => Object.values(tables).every((rows) => rows.length === 0);

/** What moves may have left behind. */
async function leftovers() {
  const [row] = await db.sql(`select
    (select count(*)::int from leasehold_moves.attempts) as attempts,
    (select count(*)::int from leasehold_catalog.changes) as changes,
    (select count(*)::int from leasehold_catalog.residents where move is not null or state <> 'active') as residents,
    (select count(*)::int from leasehold.placements where mode <> 'shared' and id not in (select placement from leasehold.tenancies)) as placements,
    (select count(*)::int from leasehold_catalog.placements where schema not in (select schema from leasehold.placements)) as schemas`);
  return Object.entries(row).filter(([, count]) => count > 0);
}

await filled('neighbour');
const neighbour = await rowsOf(app, 'neighbour');

/** Each is awkward to replay in its own way. `n` makes them repeatable. */
const changes = (n) => [
  `update teams set name = 'spare' where id = 1`,
  `update teams set name = 'held' where id = 2`,
  `update teams set name = 'Team ${n % 2 ? 1 : 2}' where id = 1`,
  `update teams set name = 'Team ${n % 2 ? 2 : 1}' where id = 2`,
  `update teams set code = 'spare' where code = 'c3'`,
  `update teams set code = 'c3' where code = 'c4'`,
  `update teams set code = 'c4' where code = 'spare'`,
  `delete from teams where code = 'c6'`,
  `insert into teams (id, code) values (${100 + n}, 'c6')`,
  `insert into players (id, team, mentor) values (${100 + n}, ${100 + n}, ${100 + n})`,
  `update teams set captain = ${100 + n} where code = 'c6'`,
  'update players set goals = goals + 1 where id < 4',
  'update events set year = 4041 - year where id < 3',
  `delete from journal where ctid in (select ctid from journal where entry = 'INSERT' limit 2)`,
  oddRow(100 + n),
  `update "odd ""values" set t = t * 3 where id = 1`,
];

t.test(
  'a tenant goes through every mode and back, with awkward changes at each step',
  async (t) => {
    const { key } = await filled('acme');
    let n = 0;
    for (const mode of ['schema', 'database', 'shared']) {
      const from = (await registry.tenants.byName('acme')).placements.main;
      let expected;
      const change = async () => {
        await run(app, 'acme', ...changes(n++));
        expected = await rowsIn(db, from, key);
      };
      ahead(t, transfer, 'copy', change);
      ahead(t, transfer, 'verify', change);
      ahead(t, transfer, 'checkUnaltered', change);
      // After the last round has taken its snapshot, so that these are copied inside the fence.
      ahead(t, transfer, 'apply', () => {}, change);
      const result = await move(app, 'acme', { mode });
      t.match(result, { from: { mode: from.mode }, to: { mode, server: 'main' }, tidy: true });
      t.equal((await registry.tenants.byName('acme')).placements.main.mode, mode);
      t.strictSame(await rowsOf(app, 'acme'), expected, `the same rows in ${mode} mode`);
      if (from.mode === 'shared') t.ok(isEmpty(await rowsIn(db, from, key)), 'none stay behind');
      else await t.rejects(rowsIn(db, from, key), /does not exist/, 'the source is dropped');
    }
    t.equal(n, 12);
    const count = 'select count(*)::int as n from journal';
    const [before] = await run(app, 'acme', count);
    const [after] = await run(app, 'acme', 'update players set goals = 9 where id = 1', count);
    t.equal(after.n, before.n + 1, 'triggers still fire for requests');
    t.same(await run(app, 'acme', 'select from "odd ""values" where hidden'), [], 'policies hold');
    t.strictSame(await rowsOf(app, 'neighbour'), neighbour);
    t.same(await leftovers(), []);
  },
);

t.test('no write fails or is lost, through two instances and in a private database', async (t) => {
  const one = await startApp(t, { modules: [awkward, vault], pool: { acquireTimeoutMs: 10_000 } });
  const two = await startApp(t, { like: one });
  await one.register('acme');
  await run(one, 'acme', ...FILLING);
  let [next, stopped] = [1000, false];
  const writers = [one, two, two].map(async (instance, index) => {
    const isolationLevel = index === 2 ? 'repeatable read' : undefined;
    while (!stopped) {
      const id = next++;
      await instance.withTenant('acme', ({ em }) =>
        em.transactional((tx) => tx.execute(`insert into players (id, team) values (${id}, 1)`), {
          isolationLevel,
        }),
      );
      await inVault(instance, 'acme', `insert into papers (id) values (${id})`);
    }
  });
  const moving = (async () => {
    for (const mode of ['schema', 'database', 'shared']) await move(one, 'acme', { mode });
  })().finally(() => (stopped = true));
  await Promise.all([moving, ...writers]);
  const all = [{ n: next - 1000 }];
  t.ok(next > 1010);
  t.same(await run(two, 'acme', 'select count(*)::int as n from players where id >= 1000'), all);
  t.same(await inVault(two, 'acme', 'select count(*)::int as n from papers'), all);
  const inserts = `select count(*)::int - 30 as n from journal where entry = 'INSERT'`;
  t.same(await run(two, 'acme', inserts), all, 'each trigger fired once');
});

t.test('a stale instance can neither read nor write the old placement', async (t) => {
  const record = await filled('stale');
  const { leases } = app.runtime;
  const asStale = (sql) =>
    leases.use(leases.serve(record), { purpose: 'test' }, (lease) =>
      lease.emFor(awkward, undefined).execute(sql),
    );
  // The old rows are still there, and only the fence keeps them from being used.
  const stop = new AbortController();
  const job = testJob(({ phase, done }) => phase === 'switch' && done && stop.abort(), stop.signal);
  await t.rejects(move(app, 'stale', { mode: 'schema' }, job), { name: 'AbortError' });
  const old = await rowsIn(db, record.placements.main, record.key);
  t.notOk(isEmpty(old));
  await run(app, 'stale', 'update players set goals = 7');
  t.same(await asStale('select distinct goals from players'), [{ goals: 7 }]);
  await asStale('delete from kits');
  t.same(await run(app, 'stale', 'select from kits'), []);
  t.strictSame(await rowsIn(db, record.placements.main, record.key), old);
  const again = { ...testJob(), state: job.state };
  t.match(await move(app, 'stale', { mode: 'schema' }, again), { rows: Number, tidy: true });
  t.same(await leftovers(), []);
});

t.test('a long transaction delays the switch, and other requests go on', async (t) => {
  await filled('slow');
  const [begun, release] = [Promise.withResolvers(), Promise.withResolvers()];
  let long;
  let tries = 0;
  const begin = () => {
    long = app.withTenant('slow', ({ em }) =>
      em.transactional(async (tx) => {
        await tx.execute('update players set goals = 41 where id = 1');
        begun.resolve();
        await release.promise;
      }),
    );
    return begun.promise;
  };
  ahead(t, transfer, 'checkUnaltered', begin, () => tries++);
  const moving = move(app, 'slow', { mode: 'schema' });
  await begun.promise;
  await eventually(async () => (await run(app, 'slow', 'update kits set id = id')) && tries);
  t.equal((await registry.tenants.byName('slow')).placements.main.mode, 'shared');
  release.resolve();
  await Promise.all([long, moving]);
  t.same(await run(app, 'slow', 'select goals from players where id = 1'), [{ goals: 41 }]);
});

t.test('a transaction from before the move is not missed', async (t) => {
  await filled('early');
  const waiting = `select from pg_locks where locktype = 'advisory' and not granted
    and database = (select oid from pg_database where datname = current_database())`;
  let moving;
  await app.withTenant('early', ({ em }) =>
    em.transactional(async (tx) => {
      await tx.execute('update players set goals = 5 where id = 1');
      let copied = false;
      moving = move(
        app,
        'early',
        { mode: 'schema' },
        testJob(({ phase }) => (copied ||= phase === 'copy')),
      );
      await eventually(async () => (await db.sql(waiting)).length);
      t.notOk(copied);
    }),
  );
  await moving;
  t.same(await run(app, 'early', 'select goals from players where id = 1'), [{ goals: 5 }]);
});

t.test('a copy that differs is not switched to, and the tenant serves where it was', async (t) => {
  const { key, placements } = await filled('unlucky');
  const byHand = (change) => () =>
    db.sql(`update leasehold_shared.events set ${change} where tenant_id = '${key}' and id = 1`);
  ahead(t, transfer, 'verify', byHand(`note = 'unseen'`));
  await t.rejects(
    move(app, 'unlucky', { mode: 'schema' }),
    /events failed verification: its checksum/,
  );
  ahead(t, transfer, 'checkUnaltered', async () => {
    await byHand(`note = 'unseen again'`)();
    await run(app, 'unlucky', 'delete from events where id = 1');
  });
  await t.rejects(move(app, 'unlucky', { mode: 'schema' }), /a changed row is not as the source/);
  t.strictSame((await registry.tenants.byName('unlucky')).placements, placements);
  t.equal((await run(app, 'unlucky', 'select from events')).length, 5);
  t.same(await leftovers(), []);
});

t.test('a run that wakes up after it was taken over harms nothing', async (t) => {
  for (const step of ['copy', 'backlog']) {
    const id = `late-${step}`;
    await filled(id, { mode: 'schema' });
    let expected;
    ahead(t, transfer, step, async () => {
      await move(app, id, { mode: 'shared' });
      await run(app, id, 'delete from kits where id = 1');
      expected = await rowsOf(app, id);
    });
    // The run that took over has terminated this run's connections.
    await t.rejects(move(app, id, { mode: 'shared' }), /connection error|terminating connection/);
    t.equal((await run(app, id, 'select from kits')).length, 11);
    t.strictSame(await rowsOf(app, id), expected);
  }
  t.same(await leftovers(), []);
});

t.test('an attempt that was abandoned at the last moment does not switch', async (t) => {
  await filled('close');
  const abandon = () => db.sql(`update leasehold_moves.attempts set outcome = 'abandoned'`);
  ahead(t, transfer, 'backlog', abandon);
  await t.rejects(move(app, 'close', { mode: 'schema' }), /taken over/);
  t.equal((await registry.tenants.byName('close')).placements.main.mode, 'shared');
  t.equal((await run(app, 'close', 'select from kits')).length, 12);
  t.same(await leftovers(), []);
});

t.test('a suspended tenant moves, and stays suspended', async (t) => {
  await filled('asleep');
  const rows = await rowsOf(app, 'asleep');
  await app.admin('PATCH', '/admin/tenants/asleep', { status: 'suspended' });
  await move(app, 'asleep', { mode: 'schema' });
  t.match(await registry.tenants.byName('asleep'), { status: 'suspended' });
  t.strictSame(await rowsOf(app, 'asleep'), rows);
});

t.test('two moves take turns on a budget that fits only one', async (t) => {
  const servers = { main: { url: db.url, maxConnections: 4 } };
  const small = await startApp(t, { like: app, servers, pool: { acquireTimeoutMs: 500 } });
  for (const id of ['a', 'b']) await filled(id);
  await Promise.all(['a', 'b'].map((id) => move(small, id, { mode: 'schema' })));
  for (const id of ['a', 'b']) t.equal((await run(app, id, 'select from kits')).length, 12);
});

t.test('what would lose data, or cannot work, is refused', async (t) => {
  const tenant = await filled('stuck', { mode: 'schema' });
  const { main } = tenant.placements;
  const check =
    (to, placements = {}, { runtime } = app) =>
    () =>
      planMove(runtime, { ...tenant, placements: { main, ...placements } }, to);
  const shared = { mode: 'shared' };
  t.throws(check({ mode: 'schema' }), /already/);
  t.throws(check({ ...shared, server: 'nowhere' }), /server must be one of/);
  t.throws(check(shared, { main: { ...main, managed: false } }), /unmanaged/);
  t.throws(check(shared, { main: { ...main, migrations: {} } }), /leasehold migrate/);
  t.throws(check(shared, { vault: { ...main, store: 'vault' } }), /vault, which this instance/);

  const servers = { main: { url: db.url, maxConnections: 2 }, twin: { url: db.url } };
  const bare = await startApp(t, { like: app, servers, modules: [defineModule({ name: 'none' })] });
  t.throws(check(shared, {}, bare), /servers.main.maxConnections to 3/);
  await t.rejects(move(bare, 'stuck', { mode: 'schema', server: 'twin' }), /no module of this/);
  await t.rejects(move(bare, 'neighbour', { ...shared, server: 'twin' }), /one database/);
  t.strictSame(await rowsOf(app, 'neighbour'), neighbour);

  const alter = (sql) => db.sql(`set role ${db.owner}; set search_path = ${main.schema}; ${sql}`);
  await alter('create table by_hand as select 1');
  await t.rejects(move(app, 'stuck', shared), /no migration creates: table by_hand/);
  await alter('drop table by_hand; alter table kits disable trigger leasehold_capture');
  await t.rejects(move(app, 'stuck', shared), /kits lacks the trigger/);
  await alter('alter table kits enable trigger leasehold_capture');
  ahead(t, transfer, 'checkUnaltered', () => alter('alter table kits add size int'));
  await t.rejects(move(app, 'stuck', shared), /altered during the move/);
  await t.rejects(move(app, 'stuck', shared), /column size of table kits.*without-extras/);
  t.equal((await run(app, 'stuck', 'select from kits')).length, 12);
  t.same(await leftovers(), []);
});

t.test('a schema that is dropped while it is checked does not count as faulty', async (t) => {
  const own = await startApp(t, { modules: [awkward, vault] });
  await own.register('acme', { mode: 'schema' });
  const record = await own.runtime.registry.tenants.byName('acme');
  const dropper = new pg.Client(own.db.url);
  await dropper.connect();
  await dropper.query(`begin; drop schema ${record.placements.main.schema} cascade`);
  const access = own.runtime.leases.serve(record).placementAccess('main');
  const admitted = access.admit({ tenant: 'acme' }, record.key);
  const waiting = `select from pg_stat_activity where datname = current_database() and wait_event = 'relation'`;
  await eventually(async () => (await own.db.sql(waiting)).length > 0);
  await dropper.query('commit');
  await dropper.end();
  await t.resolves(admitted, 'so the binding gets to send the request after the tenant');
});
