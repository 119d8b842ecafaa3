import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { defineEntity, p } from '@mikro-orm/core';
import t from 'tap';
import { defineModel, defineTenantEntity } from '../../src/index.ts';
import { eventually, MODES, startApp } from '../support/app.ts';
import { withParts } from '../support/postgres.ts';
import { shelves } from '../support/shelves.ts';
import { startWireProxy } from '../support/wire-proxy.ts';

const table = (name) =>
  defineEntity({
    name: `Of_${name}`,
    tableName: name,
    properties: { id: p.integer().primary(), label: p.text() },
  });
const Client = table('clients');
const legacy = {
  name: 'legacy',
  managed: false,
  entities: [Client],
  routes(app) {
    app.get('/clients', async ({ em }) =>
      (await em.findAll(Client, { orderBy: { id: 'asc' } })).map((c) => c.label),
    );
    app.post('/clients', async ({ em, body }) => ({ id: await em.insert(Client, body) }));
  },
};
const clients = (label, schema = 'public') => `
  create table ${schema}.clients (id serial primary key, label text);
  insert into ${schema}.clients (label) values ('${label}');`;

async function existing(db, suffix, sql) {
  const name = `${db.owner}_${suffix}`;
  await db.sql(`create database ${name} owner ${db.owner}`);
  await db.sql(`set role ${db.owner}; ${sql}`, undefined, name);
  return name;
}

/** May read and write the rows of that database, and nothing else. */
async function ordinaryLogin(db, suffix, database) {
  const login = { username: `${db.owner}_${suffix}`, password: randomBytes(9).toString('hex') };
  await db.sql(
    `set role ${db.owner}; create role ${login.username} login password '${login.password}';
     grant select, insert on all tables in schema public to ${login.username};
     grant usage on all sequences in schema public to ${login.username};
     revoke temporary on database ${database} from public`,
    undefined,
    database,
  );
  return login;
}

t.test('existing storage is registered in each way, and is left as it was', async (t) => {
  const { db, register, admin, as } = await startApp(t, { modules: [legacy] });
  const names = {};
  for (const id of ['string', 'template', 'named', 'spare'])
    names[id] = await existing(db, id, clients(id));
  await db.sql(`set role ${db.owner}; create schema old; ${clients('schema', 'old')}`);
  const login = await ordinaryLogin(db, 'clerk', names.string);
  const connectionString = withParts(db.url, { ...login, pathname: names.string });
  await register('string', { connectionString });
  await register('template', { connectionString: `${db.url}_{id}` });
  await register('named', { server: 'main', database: names.named });
  await register('schema', { schema: 'old' });
  for (const id of ['string', 'template', 'named', 'schema']) {
    t.equal((await as(id)('POST', '/v1/clients', { label: 'new' })).body.id, 2);
    t.same((await as(id)('GET', '/v1/clients')).body, [id, 'new']);
  }

  const refusal = async (fields) =>
    (await admin('POST', '/admin/tenants', { id: 'x', ...fields })).body;
  for (const mode of MODES)
    t.match(await refusal({ mode }), { status: 400, detail: /legacy is unmanaged/ });
  t.has(await refusal({ database: names.string }), { code: 'CONFLICT' }, "another tenant's");
  t.match(await refusal({ schema: 'absent' }), { status: 400, detail: /does not exist/ });
  t.match(await refusal({ database: 'absent' }), { detail: /does not exist/ });

  await t.test('host, user, password and database change without a restart', async (t) => {
    const proxy = await startWireProxy(t, db.url);
    const patch = (connectionString) =>
      admin('PATCH', '/admin/tenants/string', { connectionString });
    const served = (label) =>
      eventually(async () => (await as('string')('GET', '/v1/clients')).body[0] === label);
    t.match((await patch(withParts(connectionString, { password: 'wrong' }))).body, {
      code: 'PROVISIONING_FAILED',
      detail: /refused the password/,
    });
    await served('string');

    await db.sql(`alter role ${login.username} password 'rotated'`);
    t.equal((await patch(withParts(connectionString, { password: 'rotated' }))).status, 200);
    await db.sql('select pg_terminate_backend(pid) from pg_stat_activity where usename = $1', [
      login.username,
    ]);
    await served('string');

    const next = await ordinaryLogin(db, 'second', names.spare);
    t.equal(
      (await patch(proxy.through(withParts(db.url, { ...next, pathname: names.spare })))).status,
      200,
    );
    await served('spare');
    proxy.reset();
    await served('spare');
    t.ok(proxy.roundTrips > 0);
  });

  for (const id of ['named', 'schema']) await admin('DELETE', `/admin/tenants/${id}?purge=true`);
  t.equal((await db.sql('table clients', [], names.named)).length, 2, 'a purge drops nothing');
  t.equal((await db.sql('table old.clients')).length, 2);
});

t.test('beside managed modules, each tenant is served only by those that fit it', async (t) => {
  const { db, register, admin } = await startApp(t, { modules: [legacy, shelves] });
  const old = await register('old', { database: await existing(db, 'old', clients('old')) });
  const fresh = await register('fresh');
  t.same((await old('GET', '/v1/clients')).body, ['old']);
  t.match((await old('GET', '/v1/items')).body, { status: 403, detail: /shelves needs storage/ });
  t.same((await fresh('GET', '/v1/items')).body, []);
  t.match((await fresh('GET', '/v1/clients')).body, {
    status: 403,
    detail: /legacy needs an existing/,
  });
  const intruder = await admin('POST', '/admin/tenants', { id: 'x', connectionString: db.url });
  t.equal(intruder.body.code, 'CONFLICT', 'managed storage is never served unmanaged');
});

t.test('a model of 5 entities reads nothing about 765 other tables', async (t) => {
  const { app, db, withTenant, register } = await startApp(t, {
    modules: [{ name: 'old', managed: false }],
  });
  const create = (prefix, count) =>
    Array.from(
      { length: count },
      (_, n) => `create table ${prefix}_${n} (id int, label text);`,
    ).join('');
  const five = [0, 1, 2, 3, 4].map((n) => table(`wanted_${n}`));
  const model = defineModel({ entities: five });
  const traffic = {};
  const target = new URL(db.url);
  for (const [id, others] of [
    ['small', 0],
    ['large', 765],
  ]) {
    const database = await existing(db, id, create('wanted', 5) + create('unrelated', others));
    const seen = (traffic[id] = { sent: '', received: '' });
    const tap = createServer((client) => {
      const server = connect(+target.port, target.hostname);
      client
        .on('data', (chunk) => (seen.sent += chunk.toString('latin1')))
        .on('error', () => server.destroy());
      server
        .on('data', (chunk) => (seen.received += chunk.toString('latin1')))
        .on('error', () => client.destroy());
      client.pipe(server).pipe(client);
    });
    await once(tap.listen(0, '127.0.0.1').unref(), 'listening');
    await register(id, {
      connectionString: withParts(db.url, {
        hostname: '127.0.0.1',
        port: tap.address().port,
        pathname: database,
      }),
    });
    t.notMatch(seen.received, /unrelated/, 'when it is registered');
    seen.sent = seen.received = '';
    await withTenant(id, async ({ emFor }) => {
      for (const entity of five) await emFor(model).findAll(entity);
    });
    t.teardown(() => void tap.close());
  }
  await app.close();
  t.same(
    traffic.large.sent.match(/wanted_\d/g),
    five.map(({ tableName }) => tableName),
  );
  t.notMatch(traffic.large.sent, /information_schema|pg_class|pg_attribute|pg_tables|unrelated/);
  t.equal(traffic.large.received.length, traffic.small.received.length);
});

t.test(
  'a model of 1,000 entities is compiled once, on first use, for any number of tenants',
  async (t) => {
    const entities = Array.from({ length: 1000 }, (_, n) =>
      defineTenantEntity({ name: `Wide${n}`, tableName: 'wide', properties: { label: p.text() } }),
    );
    const model = defineModel({ entities });
    const wide = {
      name: 'wide',
      migrations: [
        {
          name: '001',
          up: 'create table wide (tenant_id uuid, id uuid, label text, primary key (tenant_id, id))',
        },
      ],
    };
    // Each compilation ties the entity's class to new metadata.
    const compiled = () => entities[999].meta.class.prototype.__meta;
    const { register, withTenant } = await startApp(t, { modules: [wide] });
    const tenants = [...MODES, ...Array(17).fill('shared')].map((mode, n) => ({
      id: `t${n}`,
      mode,
    }));
    for (const { id, mode } of tenants) await register(id, { mode });
    for (const { id } of tenants) await withTenant(id, () => {});
    t.equal(compiled(), undefined);
    const seen = new Set();
    const use = ({ id }, n) =>
      withTenant(id, async ({ emFor }) => {
        const em = emFor(model);
        seen.add(compiled());
        await em.persist(em.create(entities[n * 50], { label: id })).flush();
        return (await emFor(model, 'read-only').findAll(entities[999])).map(({ label }) => label);
      });
    t.same(
      await Promise.all(tenants.map(use)),
      tenants.map(({ id }) => [id]),
    );
    t.equal(seen.add(compiled()).size, 1);
    t.ok(compiled());
  },
);
