import t from 'tap';
import { MODES } from '../support/app.ts';
import { answerTo, importArchive, succeeded } from './support/client.ts';
import { createDeployment, newSecretKey } from './support/deployment.ts';
import { assertMigrated, assertPortable, copyInto } from './support/life-cycle.ts';
import { currentProject, releasedProject } from './support/project.ts';
import { needsHistory, RELEASES } from './support/releases.ts';
import { assertShop, assertWritable, readShop, releasedFields } from './support/shop.ts';
import { committedFixtures, writeDeployment } from './support/write-deployment.ts';

for (const release of RELEASES) {
  const { version } = release;
  await t.test(`the archive of ${version} imports whole`, (t) => testArchive(t, release));
  await t.test(`a deployment of ${version} opens whole`, needsHistory(), (t) =>
    testDeployment(t, release),
  );
}

async function testArchive(t, release) {
  const { archive, archived } = committedFixtures(release);
  const deployment = await createDeployment(t);
  const project = currentProject(t, release);
  deployment.configure(project);
  const server = await deployment.serve(project);

  await importArchive(server, archive, {});
  const tenant = await server.admin('GET', '/admin/tenants/archived');
  t.strictSame(releasedFields(tenant, archived.tenant), archived.tenant);
  await assertShop(t, server.as('org_archived'), archived.shop, 'as it was exported');
  for (const mode of MODES) {
    await importArchive(server, archive, { id: mode, mode });
    await assertShop(t, server.as(mode), archived.shop, `into ${mode} mode`);
    await assertWritable(t, server.as(mode), mode);
  }
}

async function testDeployment(t, release) {
  const fixtures = committedFixtures(release);
  const deployment = await createDeployment(t);
  const written = await writeDeployment(deployment, await releasedProject(t, release), fixtures);
  const shops = { ...written.shops, 'half-imported': fixtures.archived.shop };
  const ids = Object.keys(shops);
  const textsOf = async (id) => (await deployment.storedTexts()).filter((text) => text === id);

  const open = written.operations.filter(({ finishedAt }) => !finishedAt).reverse();
  t.strictSame(
    open.map(({ kind, tenant, status }) => [kind, tenant, status]),
    [
      ['move', 'half-copied', 'running'],
      ['move', 'half-switched', 'running'],
      ['import', 'half-imported', 'running'],
      ['purge', 'half-purged', 'running'],
      ['move', 'queued', 'queued'],
      ['migration', null, 'queued'],
    ],
    'the release has left operations open',
  );
  const [left] = await deployment.db.sql(`select
    array(select outcome from leasehold_moves.attempts order by 1) as moves,
    (select count(*)::int from leasehold_archives.archives) as archives`);
  t.strictSame(left, { moves: ['switched', null], archives: 1 }, 'and records of their work');

  const project = currentProject(t, release);
  const newKey = newSecretKey();
  deployment.configure(project, { secretKeys: [newKey, fixtures.loginSecret.testKey] });
  let server = await deployment.serve(project);

  await t.test('the open operations finish, and the ended ones are kept', async (t) => {
    for (const operation of written.operations) {
      const { id, kind, tenant, input, createdAt } = operation;
      const expected = operation.finishedAt ? operation : { id, kind, tenant, input, createdAt };
      t.strictSame(releasedFields(await succeeded(server, operation), expected), expected);
    }
    t.strictSame(await textsOf('half-purged'), [], 'the purge has removed the rows');
    t.equal((await textsOf('half-copied')).length, 3, 'no spare copy of a move is left');
    t.equal((await textsOf('half-switched')).length, 2);
  });

  await t.test('the tenants have their statuses, places, aliases and limits', async (t) => {
    const { items } = await server.admin('GET', '/admin/tenants');
    t.strictSame(items.map(({ id }) => id).sort(), ids.toSorted());
    const movedTo = { 'half-copied': 'database', queued: 'schema' };
    for (const before of written.tenants) {
      const now = items.find(({ id }) => id === before.id);
      const expected = { ...before };
      if (before.id in movedTo) {
        expected.mode = movedTo[before.id];
        delete expected.database;
        delete expected.schema;
      }
      t.strictSame(releasedFields(now, expected), expected, before.id);
      t.strictSame(now.limits, before.limits);
    }
    t.has(await server.as('org_2')('GET', '/v1/tenant'), { id: 'shared' });
    t.has(await server.as('org_3')('GET', '/v1/tenant'), { id: 'database' });
    t.equal(await answerTo(server.as('org_4')), 'TENANT_SUSPENDED');
  });

  await t.test('the audit has every entry', async (t) => {
    const { items } = await server.admin('GET', '/admin/audit?limit=200');
    const oldest = items.slice(-written.audit.length);
    t.ok(written.audit.length > ids.length);
    t.strictSame(releasedFields(oldest, written.audit), written.audit);
  });

  await t.test('the deleted tenant is not served, and its rows are kept', async (t) => {
    t.equal(await answerTo(server.as('deleted')), 'TENANT_UNKNOWN');
    t.equal(await answerTo(server.as('org_5')), 'TENANT_UNKNOWN');
    t.strictSame(await textsOf('deleted'), ['deleted', 'deleted']);
  });

  await t.test('doctor has no finding', async (t) => {
    t.strictSame((await project.run('doctor', '--json')).findings, []);
  });

  await t.test('each tenant has exactly its rows, and takes writes', async (t) => {
    await server.admin('PATCH', '/admin/tenants/suspended', { status: 'active' });
    for (const id of ids) await assertShop(t, server.as(id), shops[id], id);

    const { id, customerId, lines } = shops.shared.orders.items[0];
    const order = { customerId, lines: [{ productId: lines[0].productId, quantity: 2 }] };
    const key = { 'idempotency-key': 'first' };
    t.has(await server.as('shared')('POST', '/v1/orders', order, key), { id }, 'a key is known');

    for (const id of ids) {
      await assertWritable(t, server.as(id), id);
      shops[id] = await readShop(server.as(id));
    }
  });

  await t.test('the sealed secrets can be sealed with a new key', async (t) => {
    t.has(await project.run('keys', 'rotate', '--json'), { resealed: 2 });
  });

  await server.stop();
  const modules = ['leasehold/commerce', copyInto(project, 'later-modules.ts')];
  deployment.configure(project, { secretKeys: [newKey], modules });
  await project.run('migrate');
  server = await deployment.serve(project);

  await t.test('each tenant can be migrated', async (t) => {
    for (const id of ids) await assertMigrated(t, server.as(id), shops[id], id);
  });

  await t.test('each tenant can be exported, moved and purged', async (t) => {
    for (const id of ids) await assertPortable(t, server, id);
    await server.admin('DELETE', '/admin/tenants/deleted?purge=true');
    // What the killed import had loaded may be kept.
    const kept = (await deployment.storedTexts()).filter((text) => text !== 'archived');
    t.strictSame(kept, [], 'no rows are left');
  });
}
