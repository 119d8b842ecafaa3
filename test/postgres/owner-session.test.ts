import t from 'tap';
import { dropDatabase } from '../../src/postgres/drop-database.ts';
import { inTransaction } from '../../src/postgres/in-transaction.ts';
import { OwnerSession } from '../../src/postgres/owner-session.ts';
import { PinnedSession } from '../../src/postgres/pinned-session.ts';
import { UnsyncedStatement } from '../../src/postgres/unsynced-statement.ts';
import { upgradeFormat } from '../../src/postgres/upgrade-format.ts';
import { eventually } from '../support/eventually.ts';
import { connectTo, testDatabase, withParts } from '../support/postgres.ts';
import { startServers } from '../support/sessions.ts';
import { startWireProxy } from '../support/wire-proxy.ts';

const db = await testDatabase(t);
await db.sql(`set role ${db.owner}; create sequence tickets;
  create table once (n int unique deferrable initially deferred)`);
const pooler = await startWireProxy(t, db.url);
pooler.actAsPooler();

const WAIT_MS = 60_000;
const rowsOf = async (session, text) => (await session.query(text)).rows;

const STATE = `select pg_backend_pid() as pid, current_user as role, current_setting('work_mem') as memory,
  (select count(*) from pg_class where relnamespace = pg_my_temp_schema()) as temporary,
  (select count(*) from pg_cursors where is_holdable) as cursors,
  (select count(*) from pg_listening_channels()) as channels,
  (select count(*) from pg_prepared_statements) as prepared,
  (select count(*) from pg_locks where pid = pg_backend_pid() and locktype = 'advisory') as locks`;

for (const [how, url] of Object.entries({ directly: db.url, 'through a pooler': pooler.url })) {
  await t.test(`${how}, nothing passes from one owner session to the next`, async (t) => {
    const { withOwner } = startServers(t, url);
    const clean = await withOwner((session) => rowsOf(session, STATE));
    await withOwner((session) =>
      session.query(`set work_mem = '77MB'; create temp table left_over ();
        declare left_over cursor with hold for select; listen left_over; prepare left_over as select;
        select pg_advisory_lock(1), nextval('tickets'); set role pg_database_owner`),
    );
    t.same(await withOwner((session) => rowsOf(session, STATE)), clean);
    await t.rejects(
      withOwner((session) => session.query('select lastval()')),
      { code: '55000' },
    );
  });
}

await t.test('a connection is closed if its work failed or it was not reset', async (t) => {
  const { withOwner } = startServers(t, db.url);
  const pid = () => withOwner((session) => rowsOf(session, 'select pg_backend_pid()'));
  const endings = {
    'an error': (session) => session.query('select 1 / 0'),
    'an open transaction': (session) => session.query('begin'),
    'a failed reset': async (session) => t.capture(session, 'reset', async () => false),
  };
  for (const [name, work] of Object.entries(endings)) {
    const before = await pid();
    await withOwner(work).catch((error) => t.equal(error.code, '22012'));
    t.notSame(await pid(), before, name);
  }
});

await t.test('destroying a session frees its locks', async (t) => {
  const session = new OwnerSession(await connectTo(t, db.url));
  await session.query('select pg_advisory_lock(2)');
  session.destroy();
  t.ok(await eventually(async () => (await db.sql('select where pg_try_advisory_lock(2)')).length));
});

await t.test('the transaction status is up to date when an error is thrown', async (t) => {
  const proxy = await startWireProxy(t, db.url);
  const client = await connectTo(t, proxy.url);
  proxy.delayStatusAfterError(client);
  const session = new OwnerSession(client);
  const seen = await session
    .query('begin; select 1 / 0')
    .catch(({ code }) => [code, session.inTransaction]);
  t.same(seen, ['22012', true]);
});

await t.test('inTransaction rolls back after an error, even a swallowed one', async (t) => {
  const session = new OwnerSession(await connectTo(t, db.url));
  const fail = () => session.query('select 1 / 0');
  await t.rejects(inTransaction(session, fail), { code: '22012' });
  t.notOk(session.inTransaction);
  const swallow = () => t.rejects(fail(), { code: '22012' });
  await t.rejects(inTransaction(session, swallow), { message: /swallowed/ });
});

await t.test('a pinned session turns off the timeouts that would end it', async (t) => {
  const client = await connectTo(t, db.url);
  const timeouts = `from pg_settings where name like '%transaction%timeout'`;
  await client.query(`select set_config(name, '1h', false) ${timeouts}`);
  const session = await PinnedSession.open(client, WAIT_MS);
  t.same(await rowsOf(session, `select distinct setting ${timeouts}`), [{ setting: '0' }]);
});

await t.test(
  'a pinned session stays in a transaction after success and each kind of failure',
  async (t) => {
    const client = await connectTo(t, db.url);
    const session = await PinnedSession.open(client, WAIT_MS);
    const statuses = new Set();
    client.connection.on('readyForQuery', ({ status }) => statuses.add(status));
    await session.query('select');
    await t.rejects(session.query('select 1 / 0'), { code: '22012' });
    await t.rejects(session.query('insert into once values (1), (1)'), { code: '23505' });
    await session.query('begin');
    await t.rejects(session.query('select 1 / 0'), { code: '22012' });
    t.has(await session.query('commit'), { command: 'ROLLBACK' });
    await session.query('vacuum once');
    t.notOk(statuses.has('I'), 'a pooler never sees it idle');
  },
);

await t.test('a pinned session that has left its transaction runs nothing more', async (t) => {
  const session = await PinnedSession.open(await connectTo(t, db.url), WAIT_MS);
  // The name is too long. A PREPARE TRANSACTION that fails ends the transaction.
  await t.rejects(session.query(`prepare transaction '${'x'.repeat(300)}'`), { code: '22023' });
  await t.rejects(session.query('select'), /terminated|not queryable/);
});

await t.test("a pinned session's queries do not share a transaction", async (t) => {
  const session = await PinnedSession.open(await connectTo(t, db.url), WAIT_MS);
  const insert = session.query('insert into once values (2)');
  await Promise.all([insert, t.rejects(session.query('select 1 / 0'), { code: '22012' })]);
  t.same(await db.sql('select n from once where n = 2'), [{ n: 2 }]);
});

await t.test("a pinned session's reset keeps the pooler's prepared statements", async (t) => {
  const client = await connectTo(t, db.url);
  await client.query({ name: 'of_the_pooler', text: 'select' });
  t.ok(await (await PinnedSession.open(client, WAIT_MS)).reset());
  t.same(await rowsOf(client, 'select name from pg_prepared_statements'), [
    { name: 'of_the_pooler' },
  ]);
});

await t.test('an unsynced statement closes its connection on an error or a timeout', async (t) => {
  const proxy = await startWireProxy(t, db.url);
  const [failing, ignored] = [await connectTo(t, proxy.url), await connectTo(t, proxy.url)];
  const vacuum = (client, waitMs) =>
    UnsyncedStatement.run(client, 'vacuum absent', [], waitMs, () => new Error('no answer'));
  await t.rejects(vacuum(failing, WAIT_MS), { code: '42P01' });
  t.ok(failing.connection.stream.destroyed);
  proxy.blackHole();
  await t.rejects(vacuum(ignored, 1), { message: 'no answer' });
  t.ok(ignored.connection.stream.destroyed);
});

await t.test('two upgrades of a format take turns, and each step runs once', async (t) => {
  const [first, second] = [await connectTo(t, db.url), await connectTo(t, db.url)];
  const steps = ['create table turns.made ()'];
  await first.query('begin');
  await upgradeFormat(first, 'turns', steps);
  await second.query('begin');
  const waiting = upgradeFormat(second, 'turns', steps);
  const blocked = `select where pg_blocking_pids(${second.processID}) <> '{}'`;
  await eventually(async () => (await first.query(blocked)).rowCount);
  await first.query('commit');
  await t.resolves(waiting);
});

await t.test('a newer format is refused only if it needs newer code', async (t) => {
  const client = await connectTo(t, db.url);
  await upgradeFormat(client, 'newer', ['', '']);
  await t.resolves(upgradeFormat(client, 'newer', ['']));
  await client.query('update newer.formats set oldest_reader = 2 where format = 2');
  await t.rejects(upgradeFormat(client, 'newer', ['']), {
    code: 'CONFIG_INVALID',
    message: /needs a newer/,
  });
});

await t.test('a drop ends only the sessions that it may, and gives up on the others', async (t) => {
  const database = `${db.owner}_busy`;
  const owner = await connectTo(t, db.url);
  await owner.query(`create database ${database}`);
  const inside = (url) => connectTo(t, withParts(url, { pathname: database }));
  const [own, superuser] = [await inside(db.url), await inside(db.superuserUrl)];
  let plainDrops = 0;
  const query = async (text, values) => {
    if (!text.endsWith(`"${database}"`)) return owner.query(text, values);
    // PostgreSQL would wait five seconds before it gives this answer.
    plainDrops++;
    throw Object.assign(new Error('in use'), { code: '55006' });
  };
  await t.rejects(dropDatabase({ query }, database), { code: '55006' });
  t.equal(plainDrops, 3);
  await eventually(() => own.connection.stream.destroyed);
  await t.resolves(superuser.query('select'));
  await t.resolves(owner.query('select'), 'a session in another database goes on');
});
