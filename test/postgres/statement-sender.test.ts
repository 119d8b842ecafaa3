import t from 'tap';
import { bindingFor } from '../../src/postgres/binding.ts';
import { StatementSender } from '../../src/postgres/statement-sender.ts';
import { upgradeFormat } from '../../src/postgres/upgrade-format.ts';
import { CATALOG_FORMATS } from '../../src/storage/catalog/formats.ts';
import { eventually } from '../support/eventually.ts';
import { holdTimers } from '../support/hold-timers.ts';
import { connectTo, testDatabase, withParts } from '../support/postgres.ts';
import {
  addressOf,
  CONNECT_TIMEOUT_MS,
  READ_WRITE,
  startSessions,
  STATEMENT_TIMEOUT_MS,
} from '../support/sessions.ts';
import { startWireProxy } from '../support/wire-proxy.ts';

const db = await testDatabase(t);
const admin = await connectTo(t, db.url);
await admin.query(`
  create table once (n int unique deferrable initially deferred);
  create sequence tickets;
  create view drawing as select nextval('tickets');
  create view locking as select pg_advisory_lock(1)::text;
  create schema "Odd, one";
  alter role current_user set standard_conforming_strings = off`);

const HELD_LOCKS = `select from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()`;
const lost = { code: 'TENANT_UNAVAILABLE', message: /may or may not be stored/ };

/** A session whose connection is already open, through a proxy of its own. */
async function throughProxy(t, options = {}) {
  const proxy = await startWireProxy(t, db.url);
  const sessions = startSessions(t, proxy.url, options);
  await sessions.open().run('select');
  sessions.sent.length = 0;
  return { ...sessions, proxy, session: sessions.open() };
}

await t.test('an unmanaged placement gets its schema, timeout and text formats', async (t) => {
  const session = startSessions(t, db.url, { placement: { schema: 'Odd, one' } }).open();
  const text = `select current_schema, current_setting('statement_timeout') as timeout, '\\n' as text`;
  t.same(await session.run(text), [{ current_schema: 'Odd, one', timeout: '110s', text: '\\n' }]);
});

await t.test('the binding ends with its transaction, even without a scrub', async (t) => {
  const client = await connectTo(t, db.url);
  const settings = async () => (await client.query('show all')).rows;
  const before = await settings();
  await client.query(bindingFor({ managed: false, schema: 'Odd, one' }, '', 1234, false));
  t.same(await settings(), before);
});

await t.test('a parameter that cannot be converted does not cost a connection', async (t) => {
  const { open, stats } = startSessions(t, db.url);
  const values = [
    {
      toPostgres() {
        throw new Error('not a value');
      },
    },
  ];
  await t.rejects(open().query({ text: 'select $1', values }, READ_WRITE), {
    message: 'not a value',
  });
  t.has(stats(), { open: 1, idle: 1 });
});

await t.test('a write is not sent again when its answer is lost', async (t) => {
  const { session, proxy, sent } = await throughProxy(t);
  proxy.cutNextReply();
  await t.rejects(session.run('delete from once'), lost);
  t.equal(sent.length, 1);
});

await t.test('a write that looks like a read is refused when it is sent again', async (t) => {
  const { session, proxy } = await throughProxy(t);
  proxy.cutNextReply();
  // A rollback would not undo a second `nextval`.
  await t.rejects(session.run('select * from drawing'), lost);
  t.same((await admin.query('select last_value from tickets')).rows, [{ last_value: '1' }]);
});

await t.test('a read that is sent again is scrubbed too', async (t) => {
  const { session, proxy } = await throughProxy(t);
  proxy.cutNextReply();
  await session.run('select * from locking');
  t.same(await session.run(HELD_LOCKS), []);
});

await t.test('a read that loses every connection is tried three times', async (t) => {
  const { open, sent } = startSessions(t, db.url);
  const statement = { text: 'select pg_terminate_backend(pg_backend_pid())', plainRead: true };
  await t.rejects(open().query(statement, READ_WRITE), lost);
  t.equal(sent.length, 3);
});

await t.test('a read is not sent again to a server that stopped answering', async (t) => {
  const { session, proxy, sent } = await throughProxy(t);
  const timeout = holdTimers(t, STATEMENT_TIMEOUT_MS + CONNECT_TIMEOUT_MS);
  proxy.blackHole();
  proxy.restore();
  await Promise.all([t.rejects(session.run('select'), lost), timeout.fire()]);
  t.equal(sent.length, 1);
});

await t.test('a read whose answer was lost may have written', async (t) => {
  const { session, proxy } = await throughProxy(t, { placement: { replicas: {} } });
  await session.run('select');
  t.equal(await session.writtenPosition(), undefined);
  proxy.cutNextReply();
  await session.run('select');
  t.type(await session.writtenPosition(), 'bigint');
});

await t.test('an error that a stale plan could cause is retried only once', async (t) => {
  const { open, sent } = startSessions(t, db.url);
  await t.rejects(open().query({ text: `select 'x'::int`, prepare: true }, READ_WRITE), {
    code: '22P02',
  });
  t.equal(sent.length, 2);
});

await t.test("a statement that raises one of the binding's codes is not retried", async (t) => {
  const { open, sent } = startSessions(t, db.url);
  const raise = (code) => open().run(`do $$ begin raise sqlstate '${code}'; end $$`);
  await t.rejects(raise('LH001'), { code: 'LH001' });
  await t.rejects(raise('LH002'), { code: 'TENANT_UNAVAILABLE', message: /holds extensions/ });
  t.equal(sent.length, 2);
});

await t.test('the wait for a tenant that is not in its placement has a limit', async (t) => {
  await upgradeFormat(admin, 'leasehold_catalog', CATALOG_FORMATS);
  t.teardown(() => admin.query('drop schema leasehold_catalog cascade'));
  const { open } = startSessions(t, db.url, { placement: { managed: true, schema: 'public' } });
  await t.rejects(open().run('select'), { code: 'TENANT_UNAVAILABLE', message: /being moved/ });
});

await t.test('when its database is gone, a tenant is looked up again', async (t) => {
  const gone = withParts(db.url, { pathname: `${db.owner}_gone` });
  const { open, host, placement, servers } = startSessions(t, gone);
  await t.rejects(open().run('select'), { code: 'TENANT_UNAVAILABLE', message: /does not exist/ });
  const session = open();
  const moved = { ...placement, endpoint: servers.endpoint(addressOf(db.url), 'request') };
  host.reloadTenant = async () => ({ ...session.tenantInfo, placementAccess: () => moved });
  t.same(await session.run('select current_database() as name'), [{ name: db.database }]);
});

await t.test('a placement that does not admit the tenant is sent nothing', async (t) => {
  const admit = () => Promise.reject(new Error('not isolated'));
  const { open, sent } = startSessions(t, db.url, { placement: { admit } });
  await t.rejects(open().run('select'), { message: 'not isolated' });
  t.same(sent, []);
});

await t.test('a connection that cannot be scrubbed is closed', async (t) => {
  // Without the catalog, both the binding and the scrub of a managed placement fail.
  const { open, stats } = startSessions(t, db.url, { placement: { managed: true } });
  await t.rejects(open().run('select'), { code: '3F000' });
  t.equal(stats().idle, 0);
  await eventually(() => stats().open === 0);
});

await t.test(
  'a statement that ends its transaction fails, and its connection is closed',
  async (t) => {
    const { open, stats } = startSessions(t, db.url);
    const session = open();
    const transaction = session.begin(READ_WRITE, {});
    await session.run('select', READ_WRITE, transaction);
    // `plainRead` skips the check of the text, as if that check had missed the COMMIT.
    const commit = session.query({ text: 'commit', plainRead: true }, READ_WRITE, transaction);
    await t.rejects(commit, { code: 'TRANSACTION_INVALID', message: /ended the transaction/ });
    await session.rollback(transaction);
    t.equal(stats().idle, 0);
  },
);

await t.test('a COMMIT that PostgreSQL turns into a rollback is not acknowledged', async (t) => {
  const sender = new StatementSender(startSessions(t, db.url).open());
  const step = { before: [], statement: { text: 'select 1 / 0' }, after: [] };
  const kept = Promise.withResolvers();
  await t.rejects(sender.runFirst(READ_WRITE, { text: 'begin' }, step, kept.resolve), {
    code: '22012',
  });
  await t.rejects(sender.commit(await kept.promise), {
    code: 'TRANSACTION_INVALID',
    message: /rolled the transaction back/,
  });
});

/** Opens a transaction that holds a session lock and is bound to fail at its commit. */
async function failingAtCommit(session) {
  const transaction = session.begin(READ_WRITE, {});
  for (const text of ['table locking', 'insert into once values (1), (1)'])
    await session.run(text, READ_WRITE, transaction);
  return transaction;
}

await t.test('a failed commit is followed by a scrub', async (t) => {
  const session = startSessions(t, db.url).open();
  await t.rejects(session.commit(await failingAtCommit(session)), { code: '23505' });
  t.same(await session.run(HELD_LOCKS), []);
});

await t.test(
  'a pooler does not see the connection idle between an error and the scrub',
  async (t) => {
    const pooler = await startWireProxy(t, db.url);
    const statuses = [];
    pooler.actAsPooler((type, message, forward) => {
      if (type === 'Z') statuses.push(message.toString('latin1', message.length - 1));
      forward();
    });
    const session = startSessions(t, pooler.url).open();
    const transaction = await failingAtCommit(session);
    statuses.length = 0;
    await t.rejects(session.commit(transaction), { code: '23505' });
    t.same(statuses.splice(0), ['E', 'I'], 'a failed commit');
    await t.rejects(session.run('select 1 / 0'), { code: '22012' });
    t.same(statuses, ['E', 'I'], 'a failed statement');
  },
);

await t.test(
  'variables are set again when a read is sent again, and behind a pooler',
  async (t) => {
    const read = { text: `select current_setting('app.n', true) as n` };
    const withVariables = { ...read, variables: { 'app.n': '1' } };
    const { session, proxy } = await throughProxy(t);
    proxy.cutNextReply();
    t.same((await session.query(withVariables, READ_WRITE)).rows, [{ n: '1' }]);

    const pooler = await startWireProxy(t, db.url);
    pooler.actAsPooler((_type, _message, forward) => forward());
    const pooled = startSessions(t, pooler.url).open();
    t.same((await pooled.query(withVariables, READ_WRITE)).rows, [{ n: '1' }]);
    t.same((await pooled.query(read, READ_WRITE)).rows, [{ n: '' }]);
  },
);
