import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import t from 'tap';
import { MAIN_STORE } from '../../src/contexts/model.ts';
import { detailsOf } from '../../src/storage/catalog/resident-record.ts';
import { planPlacement } from '../../src/storage/plan-placement.ts';
import { preparePlacement } from '../../src/storage/prepare-placement.ts';
import { eventually, MODES } from '../support/app.ts';
import { testDatabase } from '../support/postgres.ts';
import { shelves } from '../support/shelves.ts';
import { doctor, only, startDeployment } from './setup.ts';

const newKey = () => randomBytes(32).toString('base64');

async function migrate({ admin, runtime }, options = {}) {
  const { body } = await admin('POST', '/admin/migrations', options);
  const { status, error } = await runtime.operations.wait(body.id);
  if (status !== 'succeeded') throw new Error(JSON.stringify(error));
}

t.test('a sound deployment has no findings, and doctor writes nothing', async (t) => {
  const app = await startDeployment(t);
  for (const mode of MODES) await app.register(mode, { mode });
  const versions = () =>
    app.db.sql(
      ['deployment', 'formats', 'tenants', 'placements', 'tenancies', 'operations', 'audit']
        .map((table) => `leasehold.${table}`)
        .concat('leasehold_catalog.residents', 'pg_class', 'pg_policy', 'pg_namespace')
        .map((table) => `select '${table}', xmin::text from ${table}`)
        .join(' union all ') + ' order by 1, 2',
    );
  const before = await versions();
  t.same(await app.doctor(), {
    findings: [],
    notes: [],
    checked: { servers: 1, placements: 3, instances: 1 },
  });
  t.same(await versions(), before);
});

t.test('a database without a registry is reported, and is not given one', async (t) => {
  const db = await testDatabase(t);
  const { findings } = await doctor({ secretKeys: [newKey()], servers: { main: { url: db.url } } });
  only(t, findings, { check: 'registry', problem: /holds no registry/ });
  t.same(await db.sql(`select from pg_namespace where nspname like 'leasehold%'`), []);
});

t.test('secret keys that do not open are findings', async (t) => {
  const elsewhere = await testDatabase(t);
  const app = await startDeployment(t);
  const secretKeys = [newKey(), ...app.config.secretKeys];
  only(t, await app.findings({ secretKeys: [secretKeys[0]] }), {
    check: 'secrets',
    problem: /login secret/,
  });
  const newer = await startDeployment(t, { like: app, secretKeys });
  await newer.register('far', { connectionString: elsewhere.url });
  only(t, await app.findings(), { check: 'secrets', tenants: ['far'], remedy: /Add the key/ });
  t.same(await app.findings({ secretKeys }), []);
});

t.test('token keys that cannot be fetched are a finding', async (t) => {
  const app = await startDeployment(t);
  const { jwks, ...issuer } = app.issuer.config;
  const provider = createServer((request, reply) => {
    reply.writeHead(request.url === '/keys' ? 200 : 404, { connection: 'close' });
    reply.end(JSON.stringify(jwks));
  }).listen(0, '127.0.0.1');
  t.teardown(() => provider.close());
  await once(provider, 'listening');
  const at = (path) => ({
    auth: {
      issuers: [{ ...issuer, jwksUrl: `http://127.0.0.1:${provider.address().port}${path}` }],
    },
  });
  only(t, await app.findings(at('/typo')), { check: 'token-keys', problem: /404/ });
  t.same(await app.findings(at('/keys')), []);
});

t.test('tenants that are behind are named, until they are migrated', async (t) => {
  const app = await startDeployment(t);
  for (const id of ['a', 'b']) await app.register(id);
  await app.register('c', { mode: 'schema' });
  const step = { name: '002-colour', up: 'alter table items add colour text' };
  const modules = [{ ...shelves, migrations: [...shelves.migrations, step] }];
  await app.app.close();
  const newer = await startDeployment(t, { like: app, modules });
  const behind = { check: 'migrations', problem: /shelves\/002-colour/ };
  only(t, await newer.findings(), { ...behind, tenants: ['a', 'b', 'c'] });
  await migrate(newer);
  t.same(await newer.findings(), []);

  await newer.asOwner(`alter table leasehold_shared.items drop colour;
    delete from leasehold_catalog.migrations where name = '002-colour' and schema = 'leasehold_shared'`);
  only(t, await newer.findings(), { ...behind, tenants: ['a', 'b'], remedy: /--repair/ });
  await migrate(newer, { repair: true });
  t.same(await newer.findings(), [], 'so is a placement that was restored to an older state');
});

t.test('storage that cannot serve', async (t) => {
  const app = await startDeployment(t);
  for (const mode of MODES) await app.register(mode, { mode });
  const placementOf = async (id) => (await app.recordOf(id)).placements.main;

  await t.test('a login that cannot log in', async (t) => {
    await app.db.sql(`alter role ${(await placementOf('shared')).login} nologin`);
    only(t, await app.findings(), { check: 'server', remedy: /leasehold migrate --repair/ });
    await migrate(app, { repair: true });
    t.same(await app.findings(), []);
  });

  for (const harm of [
    `update leasehold_catalog.residents set state = 'fenced'`,
    'delete from leasehold_catalog.residents',
  ]) {
    await t.test(`a tenant that its placement refuses: ${harm.split(' ')[0]}`, async (t) => {
      await app.asOwner(`${harm} where schema = 'leasehold_shared'`);
      const { sql } = only(t, await app.findings(), { check: 'storage', tenants: ['shared'] });
      await app.asOwner(sql);
      t.equal((await app.as('shared')('GET', '/v1/items')).status, 200);
    });
  }

  await t.test('a table whose rows the owner cannot see', async (t) => {
    await app.as('shared')('POST', '/v1/items', { sku: 'a' });
    const seen = () => app.asOwner(`set leasehold.maintenance = on; table leasehold_shared.items`);
    await app.asOwner('drop policy leasehold_maintenance on leasehold_shared.items');
    t.same(await seen(), []);
    // As a superuser, which must not become the one whom the policy lets in.
    await app.db.sql(only(t, await app.findings(), { problem: /maintenance policy/ }).sql);
    t.equal((await seen()).length, 1);
  });

  await t.test('a server that has left the configuration', async (t) => {
    const findings = await app.findings({ servers: { renamed: app.config.servers.main } });
    const { tenants } = only(t, findings, { remedy: /Put "main" back/ });
    t.same(tenants, MODES.toSorted());
  });

  await t.test('a schema and a database that are gone', async (t) => {
    await app.asOwner(`drop schema ${(await placementOf('schema')).schema} cascade`);
    await app.db.sql(`drop database ${(await placementOf('database')).database} with (force)`);
    const findings = await app.findings();
    t.same(findings.map(({ check, tenants }) => `${check} ${tenants}`).sort(), [
      'storage database',
      'storage schema',
    ]);
    for (const id of ['schema', 'database']) await app.admin('DELETE', `/admin/tenants/${id}`);
    t.same(await app.findings(), []);
  });
});

t.test('orphaned storage', async (t) => {
  const app = await startDeployment(t);
  await app.register('keeper');
  await app.as('keeper')('POST', '/v1/items', { sku: 'kept' });
  /** As a restore of the registry to an earlier time would. */
  const forget = (id) =>
    app.asOwner(`delete from leasehold.tenants where id = '${id}'; delete from leasehold.placements
      where mode <> 'shared' and id not in (select placement from leasehold.tenancies)`);
  const skus = async () =>
    (await app.db.sql('select sku from leasehold_shared.items')).map(({ sku }) => sku);

  const removals = { shared: /^do /, schema: /^drop schema/, database: /^drop database/ };
  for (const mode of MODES) {
    await t.test(`is found and removed in ${mode} mode`, async (t) => {
      await (
        await app.register('lost', { mode })
      )('POST', '/v1/items', { sku: 'lost' });
      await forget('lost');
      const { sql } = only(t, await app.findings(), { check: 'orphan', sql: removals[mode] });
      await (mode === 'database' ? app.db.sql(`${sql} with (force)`) : app.asOwner(sql));
      t.same(await app.findings(), []);
      t.same(await skus(), ['kept']);
    });
  }

  await t.test('is only emptied if it was there before Leasehold', async (t) => {
    await app.asOwner('create schema given');
    await (
      await app.register('guest', { mode: 'schema', schema: 'given' })
    )('POST', '/v1/items', { sku: 'a' });
    await forget('guest');
    await app.asOwner(only(t, await app.findings(), { check: 'orphan', sql: /^do / }).sql);
    t.same(await app.db.sql('table given.items'), []);
  });

  await t.test('is only emptied if a tenant lives there too', async (t) => {
    await app.register('host', { mode: 'schema' });
    const { schema } = (await app.recordOf('host')).placements.main;
    await app.asOwner(
      `insert into leasehold_catalog.residents values ('${randomUUID()}', '${schema}')`,
    );
    await app.asOwner(only(t, await app.findings(), { check: 'orphan', sql: /^do / }).sql);
    t.same(await app.findings(), []);
  });

  await t.test("is never another deployment's, or something with a similar name", async (t) => {
    const other = await startDeployment(t, {
      servers: app.config.servers,
      controlUrl: (await testDatabase(t)).url,
    });
    for (const mode of ['schema', 'database']) await other.register('theirs-' + mode, { mode });
    await app.asOwner('create schema leasehold_mine_0123456789ab');
    await app.asOwner(`create database leasehold_mine_${randomBytes(6).toString('hex')}`);
    t.same(await app.findings(), []);
  });

  await t.test('is not the staged target of a move, until that has ended', async (t) => {
    const { key } = await app.recordOf('keeper');
    await app.asOwner(`insert into leasehold.operations (id, kind, tenant, input, shared_on, version)
      values ('${randomUUID()}', 'move', 'keeper', '{}', '{}', 'of another instance')`);
    const target = planPlacement(app.runtime.addresses, 'keeper', MAIN_STORE, { mode: 'schema' });
    await app.runtime.registry.placements.add(target);
    const details = detailsOf(await app.recordOf('keeper'), target);
    await preparePlacement(app.runtime, target, { key, state: 'fenced', details });
    t.match(await app.doctor(), { findings: { length: 0 }, notes: { length: 0 } });
    await app.asOwner(`update leasehold.operations set status = 'failed', finished_at = now()`);
    const { sql } = only(t, await app.findings(), {
      problem: /keeper, which the registry places elsewhere/,
    });
    await app.asOwner(sql);
    t.same(await skus(), ['kept']);
  });

  await t.test('is what an abandoned registration has left', async (t) => {
    await app.register('unborn', { mode: 'schema' });
    await app.asOwner(`update leasehold.tenants set status = 'provisioning' where id = 'unborn';
      update leasehold_catalog.resident_details set unserved = true where id = 'unborn'`);
    t.same(await app.findings(), [], 'it may still be under way');
    await app.asOwner(`update leasehold.tenants set created_at = now() - interval '2 hours'`);
    only(t, await app.findings(), { check: 'orphan', tenants: ['unborn'] });
    await app.admin('DELETE', '/admin/tenants/unborn?purge=true');
    await eventually(async () => !(await app.recordOf('unborn')));
    t.same(await app.findings(), []);
  });

  await t.test('is not the kept data of a deleted tenant, which is a note', async (t) => {
    await app.register('gone', { mode: 'schema' });
    await app.admin('DELETE', '/admin/tenants/gone');
    const { findings, notes } = await app.doctor();
    t.same(findings, []);
    only(t, notes, { tenants: ['gone'], remedy: /--purge/ });
    await app.register('gone');
    only(t, (await app.doctor()).notes, { tenants: ['gone'], remedy: /^Do not purge/ });
  });
});
