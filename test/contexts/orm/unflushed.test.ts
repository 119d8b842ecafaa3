import t from 'tap';
import { devConfig } from '../../../src/cli/dev/dev-config.ts';
import { runtimeOf } from '../../../src/http/plugin.ts';
import { createTestApp } from '../../../src/testing/index.ts';
import { startApp } from '../../support/app.ts';
import { sharedClusterUrl } from '../../support/postgres.ts';
import { Item, Shelf, shelves, Tag } from '../../support/shelves.ts';

const forgetful = {
  ...shelves,
  routes(app) {
    app.post('/forget/:status', ({ em, params }, reply) => {
      em.create(Shelf, { label: 'lost' });
      return reply.code(Number(params.status)).send({});
    });
  },
};
const app = await startApp(t, { modules: [forgetful], warnUnflushed: true, logLevel: 'error' });
const acme = await app.register('acme');
await app.withTenant('acme', async ({ em }) => {
  em.create(Item, { sku: 'a', shelf: { label: 'top' }, tags: [{ label: 'red' }] });
  await em.flush();
});

async function warningsOf({ logs }, work) {
  logs.length = 0;
  await work();
  await new Promise(setImmediate);
  return logs.filter(({ msg }) => /never flushed/.test(msg));
}
const afterLease = async (work) => {
  const job = () =>
    app.withTenant('acme', async ({ em }) =>
      work(em, await em.findOneOrFail(Item, { sku: 'a' }, { populate: ['*'] })),
    );
  return (await warningsOf(app, () => job().catch(() => {}))).flatMap(({ entities }) => entities);
};

await t.test(
  'a request that forgets to flush is named, though only errors are logged',
  async (t) => {
    t.match(await warningsOf(app, () => acme('POST', '/v1/forget/200')), [
      { level: 40, tenant: 'acme', route: 'POST /v1/forget/:status', entities: ['Shelf'] },
    ]);
  },
);

await t.test('each kind of change is noticed', async (t) => {
  t.same(await afterLease((em) => em.create(Tag, { label: 'new' })), ['Tag']);
  t.same(await afterLease((_, item) => (item.note = 'changed')), ['Item']);
  t.same(await afterLease((_, item) => item.tags.removeAll()), ['Item']);
  t.same(await afterLease((em, item) => em.remove(item.tags[0])), ['Tag']);
});

await t.test('reads, flushed changes and failures are not reported', async (t) => {
  t.same(await afterLease((em, item) => em.persist(item)), []);
  t.same(await afterLease((em) => em.getReference(Item, crypto.randomUUID())), []);
  t.same(await afterLease((em) => em.findAll(Shelf, { fields: ['id'] })), []);
  t.same(await afterLease((em, item) => em.persist(em.assign(item, { note: 'b' })).flush()), []);
  const inTransaction = (em, item) =>
    em.transactional((em) => item.tags.add(em.create(Tag, { label: 'blue' })));
  t.same(await afterLease(inTransaction), []);
  t.same(await afterLease((em) => Promise.reject(em.create(Tag, { label: 'failed' }))), []);
  t.same(await warningsOf(app, () => acme('POST', '/v1/forget/409')), []);
});

await t.test('nothing is checked unless the setting is on', async (t) => {
  const served = await startApp(t, { like: app, warnUnflushed: undefined, logLevel: 'warn' });
  t.same(await warningsOf(served, () => served.as('acme')('POST', '/v1/forget/200')), []);
});

await t.test('dev and createTestApp switch it on, unless told otherwise', async (t) => {
  await using testApp = await createTestApp({ databaseUrl: await sharedClusterUrl() });
  t.equal(runtimeOf(testApp.fastify).settings.warnUnflushed, true);
  const underDev = (settings) =>
    devConfig(settings, { signingKey: 'k' }, 'postgres://h/d').warnUnflushed;
  t.same([underDev({}), underDev({ warnUnflushed: false })], [true, false]);
});
