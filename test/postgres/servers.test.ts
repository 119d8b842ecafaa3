import t from 'tap';
import { borrow } from '../../src/postgres/endpoint.ts';
import { eventually } from '../support/eventually.ts';
import { testDatabase, withParts } from '../support/postgres.ts';
import { addressOf, startServers } from '../support/sessions.ts';
import { startWireProxy } from '../support/wire-proxy.ts';

const db = await testDatabase(t);
const address = addressOf(db.url);
const acme = { tenant: 'acme' };

await t.test('connections are shared only for the same use and password', async (t) => {
  const { servers, endpoint } = startServers(t, db.url);
  t.equal(servers.endpoint({ ...address }, 'request').key, endpoint.key);
  t.not(servers.endpoint(address, 'owner').key, endpoint.key);
  t.not(servers.endpoint({ ...address, password: 'wrong' }, 'request').key, endpoint.key);
});

await t.test('any other host has one limited budget, until it is unused', async (t) => {
  const { servers } = startServers(t, db.url, { connections: { maxPerHost: 7 } });
  // Asking for a budget connects to nothing.
  const budgetOf = (host) => servers.endpoint({ ...address, host, port: 1 }, 'request').budget();
  t.equal(budgetOf('one.invalid'), budgetOf('ONE.invalid'));
  t.equal(budgetOf('two.invalid').stats.max, 7);
  t.same(Object.keys(servers.stats), ['main', 'two.invalid:1']);
  await servers.close();
  t.throws(() => budgetOf('three.invalid'), { code: 'POOL_EXHAUSTED', message: /shutting down/ });
});

await t.test('the queue for connections has a limit', async (t) => {
  const { endpoint } = startServers(t, db.url, { pool: { maxContexts: 1, maxWaiting: 0 } });
  const held = await borrow(endpoint, acme);
  const waiting = ['b', 'c'].map(async (tenant) =>
    (await borrow(endpoint, { tenant })).release(true),
  );
  await t.rejects(borrow(endpoint, { tenant: 'd' }), {
    code: 'POOL_EXHAUSTED',
    message: /queue is full/,
  });
  held.release(true);
  await Promise.all(waiting);
});

await t.test('owner sessions leave half of the budget to requests', async (t) => {
  const { endpoint, withOwner, stats } = startServers(t, db.url, { maxConnections: 2 });
  const gate = Promise.withResolvers();
  let working = 0;
  const work = () => {
    working++;
    return gate.promise;
  };
  const owners = Promise.all([withOwner(work), withOwner(work)]);
  await eventually(() => working > 0);
  t.has(stats(), { open: 1, waiting: 1 });
  (await borrow(endpoint, acme)).release(true);
  t.equal(working, 1);
  gate.resolve();
  await owners;
});

await t.test('an idle connection that is killed leaves the budget', async (t) => {
  const { endpoint, stats } = startServers(t, db.url);
  const loan = await borrow(endpoint, acme);
  loan.release(true);
  await db.sql('select pg_terminate_backend($1)', [loan.connection.client.processID]);
  t.ok(await eventually(() => stats().open === 0));
});

await t.test('a connection that fails its ping is replaced, within the budget', async (t) => {
  const proxy = await startWireProxy(t, db.url);
  const { endpoint, stats } = startServers(t, proxy.url, { connections: { checkAfterIdleMs: 0 } });
  (await borrow(endpoint, acme)).release(true);
  proxy.cutNextReply();
  (await borrow(endpoint, acme)).release(true);
  t.has(stats(), { opened: 2, open: 1 });
});

await t.test('the error of a failed connect names neither database nor login', async (t) => {
  const { endpoint } = startServers(t, withParts(db.url, { pathname: `${db.owner}_absent` }));
  const error = await borrow(endpoint, acme).catch((error) => error);
  t.equal(error.code, 'TENANT_UNAVAILABLE');
  t.equal(error.message, 'The database cannot be reached: it does not exist.');
});

await t.test("one database's connection limit is not taken for a full server", async (t) => {
  await db.sql(`alter database ${db.database} connection limit 0`);
  t.teardown(() => db.sql(`alter database ${db.database} connection limit -1`));
  const { endpoint } = startServers(t, db.url);
  await t.rejects(borrow(endpoint, acme), {
    code: 'TENANT_UNAVAILABLE',
    message: /too many clients/,
  });
});
