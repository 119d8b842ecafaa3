import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import t from 'tap';
import { hasPgBouncer, startPgBouncer } from '../support/pgbouncer.ts';
import {
  ownCluster,
  query,
  replicaOf,
  sharedClusterUrl,
  testDatabase,
  withParts,
} from '../support/postgres.ts';
import { startWireProxy } from '../support/wire-proxy.ts';

async function connect(t, config) {
  const client = new pg.Client(config);
  client.on('error', () => {});
  await client.connect();
  t.teardown(() => client.end());
  return client;
}

t.test('a test database outlasts later teardowns, then goes with all its owner made', async (t) => {
  let name;
  let rights;
  await t.test('in use', async (t) => {
    const { url, owner, sql } = await testDatabase(t);
    name = owner;
    await query(url, `create database ${owner}_b`);
    await query(url, `create role leasehold_${owner} login`);
    await query(url, `grant connect on database ${owner} to leasehold_${owner}`);
    t.same(await sql('select current_database() d', [], `${owner}_b`), [{ d: `${owner}_b` }]);
    t.teardown(async () => {
      [rights] = await query(url, 'select * from pg_roles where rolname = current_user');
    });
  });
  t.has(rights, { rolsuper: false, rolcreatedb: true, rolcreaterole: true });
  const left = await query(
    await sharedClusterUrl(),
    'select from pg_database where datname ~ $1 union all select from pg_roles where rolname ~ $1',
    [name],
  );
  t.equal(left.length, 0);
});

t.test('a private cluster speaks TLS, survives a crash and feeds a replica', async (t) => {
  const primary = await ownCluster(t, { tls: 'required', settings: { work_mem: '5MB' } });
  const replica = await replicaOf(t, primary);
  const plain = withParts(primary.url, { search: '' });
  await t.rejects(query(plain, 'select'), /no encryption/);
  const verified = await connect(t, { connectionString: plain, ssl: { ca: primary.caPem } });
  t.same((await verified.query('show work_mem')).rows, [{ work_mem: '5MB' }]);

  await replica.stop();
  const { url, database } = await primary.testDatabase(t);
  await query(url, 'create table notes as select 1 id');
  await primary.restart('immediate');
  await replica.start();
  const read = () => replica.sql('select id, pg_is_in_recovery() standby from notes', [], database);
  let rows;
  for (let i = 0; i < 600 && !rows; i++) rows = await read().catch(() => sleep(50));
  t.same(rows, [{ id: 1, standby: true }]);
});

t.test('PgBouncer puts two clients on one connection', { skip: !hasPgBouncer }, async (t) => {
  const { url } = await startPgBouncer(t, await testDatabase(t));
  const clients = [await connect(t, url), await connect(t, url)];
  const [a, b] = await Promise.all(clients.map((c) => c.query('select pg_backend_pid()')));
  t.same(a.rows, b.rows);
});

t.test('the wire proxy counts round trips and breaks connections', async (t) => {
  const { url, sql } = await testDatabase(t);
  const proxy = await startWireProxy(t, url);
  const client = await connect(t, proxy.url);
  proxy.reset();
  await client.query('select $1::int', [1]);
  await client.query('select');
  t.equal(proxy.roundTrips, 2);

  proxy.cutNextReply();
  await t.rejects(client.query('create table written ()'), /terminated/);
  t.same(await sql('select from written'), []);

  proxy.refuse();
  await t.rejects(query(proxy.url, 'select'), /ECONNRESET|EPIPE/);
  proxy.blackHole();
  const impatient = { connectionString: proxy.url, connectionTimeoutMillis: 100 };
  await t.rejects(connect(t, impatient), /timeout/);

  proxy.restore();
  const sleeping = (await connect(t, proxy.url)).query('select pg_sleep(5)');
  proxy.cut();
  await t.rejects(sleeping, /terminated|ECONNRESET/);
});
