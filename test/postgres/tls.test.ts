import t from 'tap';
import { openClient } from '../../src/postgres/open-client.ts';
import { eventually, startApp } from '../support/app.ts';
import { ownCluster, replicaOf, withParts } from '../support/postgres.ts';
import { addressOf } from '../support/sessions.ts';
import { shelves } from '../support/shelves.ts';

// The server refuses plain connections, so whatever works here has used TLS.
const cluster = await ownCluster(t, { tls: 'required' });
const replica = await replicaOf(t, cluster);
const db = await cluster.testDatabase(t);
const at = (sslmode, parts = {}) => withParts(db.url, { search: `sslmode=${sslmode}`, ...parts });

async function connectWithTls(url, more = {}) {
  const address = { ...addressOf(url), ssl: { rejectUnauthorized: false }, ...more };
  const client = await openClient(
    address,
    { applicationName: 'test', connectTimeoutMs: 20_000 },
    () => {},
  );
  await client.end();
}

await t.test('sslmode and the CA reach registry, migrations, tenants and replicas', async (t) => {
  const { register, withTenant } = await startApp(t, {
    db,
    modules: [shelves],
    connections: { ca: cluster.caPem },
    server: { url: at('verify-full'), replicas: [at('verify-full', { port: replica.port })] },
  });
  await db.sql(`create database own owner ${db.owner}`);
  const connectionString = at('verify-full', { hostname: 'localhost', pathname: 'own' });
  for (const [id, fields] of Object.entries({
    a: {},
    b: { mode: 'database' },
    c: { connectionString },
  })) {
    t.equal((await (await register(id, fields))('POST', '/v1/items', { sku: id })).status, 201);
  }
  const standby = ({ em }) => em.execute('select pg_is_in_recovery() as standby', [], 'get');
  await eventually(
    async () => (await withTenant('a', standby, { configuration: 'read-only' })).standby,
  );
});

await t.test(
  'a certificate that cannot be verified stops start-up, without the password',
  async (t) => {
    const error = await startApp(t, { db, server: { url: at('verify-full') } }).catch(
      (error) => error,
    );
    t.match(error.message, /certificate/);
    t.notOk(error.message.includes(new URL(db.url).password));
  },
);

await t.test('sslmode=prefer falls back where the server offers no TLS', async (t) => {
  const plain = await (await ownCluster(t)).testDatabase(t);
  const { register } = await startApp(t, {
    db: plain,
    modules: [shelves],
    server: { url: `${plain.url}?sslmode=prefer` },
  });
  t.equal((await (await register('a'))('GET', '/v1/items')).status, 200);
  await t.rejects(connectWithTls(plain.url), /does not support SSL/, 'sslmode=require does not');
});

await t.test('sslmode=prefer does not fall back after any other error', async (t) => {
  // A second try without TLS would be refused with 28000.
  await t.rejects(connectWithTls(db.url, { sslOptional: true, password: 'wrong' }), {
    code: '28P01',
  });
});
