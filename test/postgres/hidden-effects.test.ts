import { sql } from '@mikro-orm/core';
import { compileQuery } from 'leasehold';
import pg from 'pg';
import t from 'tap';
import { notes } from '../support/notes.ts';
import { eventually, startApp } from '../support/app.ts';
import { testDatabase } from '../support/postgres.ts';
import { startWireProxy } from '../support/wire-proxy.ts';

const db = await testDatabase(t);
const proxy = await startWireProxy(t, db.url);
const up = `
  create function add_entry(entry text) returns int language sql
    begin atomic insert into notes (body) values (entry); select 1; end;
  create function lower(int) returns int language sql return add_entry('overloaded');
  create view adding as select add_entry('view');
  create function add_quietly() returns int language plpgsql
    as $$ begin return add_entry('quiet'); exception when others then return 0; end $$;
  create view adding_quietly as select add_quietly();
  create view notifying as select pg_notify('news', '')::text;
  create view zoning as select set_config('timezone', 'Asia/Tokyo', false);
  create view locking as select pg_advisory_lock(42)::text`;
const app = await startApp(t, {
  db,
  modules: [notes({ name: '002', up })],
  controlUrl: db.url,
  server: { url: proxy.url, maxConnections: 1 },
});
for (const id of ['a', 'b']) await app.register(id);
const on = (id, work) => app.withTenant(id, ({ em }) => work(em));
const ways = (text) => [compileQuery(() => sql([text])), (em) => em.execute(text)];
const entries = async () => (await db.sql('select from leasehold_shared.notes')).length;

await t.test('a write is made once at most, whatever its text looks like', async (t) => {
  for (const text of [
    `select /* it's */ add_entry('x'), 'y'`,
    `select $$it's$$ as a, add_entry('x'), 'y'`,
    `select E'\\'' as a, add_entry('x'), 'y'`,
    'select * from adding',
    'select lower(1)',
    'select * from adding_quietly',
  ]) {
    for (const run of ways(text)) {
      const before = await entries();
      await on('a', run);
      t.equal(await entries(), before + 1, text);
      proxy.cutNextReply();
      const acknowledged = await on('a', run).then(
        () => true,
        (error) => {
          t.equal(error.code, 'TENANT_UNAVAILABLE');
          return false;
        },
      );
      t.equal(await entries(), before + 2, `${text}, ${acknowledged ? '' : 'not '}acknowledged`);
    }
  }
});

await t.test('a read whose answer is lost is sent again', async (t) => {
  for (const run of ways('select count(*)::int >= 0 as ok from notes')) {
    await on('a', run);
    proxy.cutNextReply();
    t.same(await on('a', run), [{ ok: true }]);
  }
});

await t.test('a connection that dies as it opens is not lent', async (t) => {
  const read = () => on('a', (em) => em.transactional((tx) => tx.execute('select 1 as n')));
  await read();
  proxy.killAfter('pg_backend_pid');
  proxy.cut();
  const outcome = await read().then(
    () => 'served',
    (error) => error.code,
  );
  t.match(outcome ?? 'an error without a code', /^(served|TENANT_UNAVAILABLE)$/);
  t.same(await eventually(() => read().catch(() => false)), [{ n: 1 }]);
});

await t.test('a notification is not sent twice', async (t) => {
  const listener = new pg.Client(db.url);
  await listener.connect();
  t.teardown(() => listener.end());
  let heard = 0;
  listener.on('notification', () => heard++);
  await listener.query('listen news');
  const [run] = ways('select * from notifying');
  await on('a', run);
  proxy.cutNextReply();
  await on('a', run);
  await listener.query('notify news');
  await eventually(() => heard >= 3);
  await listener.query('select');
  t.equal(heard, 3);
});

await t.test('no read leaves anything for the next tenant', async (t) => {
  const state = `select current_setting('timezone') as zone,
    (select count(*)::int from pg_locks where objid = 42 and pid = pg_backend_pid()) as locks`;
  const clean = await on('b', (em) => em.execute(state));
  for (const text of [
    `select /* it's */ set_config('timezone', 'Asia/Tokyo', false), 'x'`,
    'select * from zoning',
    'select * from locking',
    'select 1 / (length(pg_advisory_lock)) from locking',
  ]) {
    for (const run of ways(text)) {
      for (const work of [run, (em) => em.transactional(run)]) {
        await on('a', work).catch((error) => t.equal(error.code, '22012'));
        t.same(await on('b', (em) => em.execute(state)), clean, text);
      }
    }
  }
});

await t.test('a comment does not smuggle in what a lease refuses', async (t) => {
  for (const text of [
    '/* /* */ select */ commit',
    '-- select\rprepare p as select 1',
    'rollback /* to */',
  ])
    await t.rejects(
      on('a', (em) => em.execute(text)),
      { code: 'TRANSACTION_INVALID' },
      text,
    );
});

await t.test("the manual's lock per tenant keeps out only that tenant", async (t) => {
  const wide = await startApp(t, { like: app, servers: { main: { url: db.url } } });
  const lock = (id, then = () => {}) =>
    wide.withTenant(id, ({ em, tenant }) =>
      em.transactional(async (tx) => {
        const [{ taken }] = await tx.execute(
          'select pg_try_advisory_xact_lock(hashtextextended(?, 0)) as taken',
          [`${tenant.id} invoicing`],
        );
        await then();
        return taken;
      }),
    );
  await lock('a', async () => t.same([await lock('a'), await lock('b')], [false, true]));
});
