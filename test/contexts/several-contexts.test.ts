import { once } from 'node:events';
import { get } from 'node:http';
import { Readable } from 'node:stream';
import { defineEntity, p } from '@mikro-orm/core';
import t from 'tap';
import { defineModel, defineTenantEntity } from '../../src/index.ts';
import { eventually, MODES, startApp } from '../support/app.ts';
import { Item, Shelf, shelves, Tag } from '../support/shelves.ts';

const Rack = defineTenantEntity({
  name: 'Rack',
  tableName: 'shelves',
  properties: { title: p.text().fieldName('label') },
});
const Thing = defineTenantEntity({
  name: 'Thing',
  tableName: 'items',
  properties: {
    code: p.text().fieldName('sku'),
    rack: () => p.manyToOne(Rack).nullable().fieldName('shelf_id'),
  },
});
const Tally = defineEntity({ name: 'Tally', properties: { items: p.integer().primary() } });
const Sticker = defineTenantEntity({
  name: 'Sticker',
  tableName: 'tags',
  properties: { label: p.text() },
});
const narrow = defineModel({ entities: [Thing], readOnlyEntities: [Sticker, Tally] });

const reports = {
  name: 'reports',
  dependsOn: ['shelves'],
  migrations: [
    { name: '001', up: 'create view tally as select count(*)::int as items from items' },
  ],
  routes(app) {
    const write = ({ em }) => em.execute(`update items set note = ''`);
    app.get('/write', write);
    app.post('/write', { config: { leasehold: { configuration: 'read-only' } } }, write);
    app.get('/export', async ({ em }) =>
      Readable.from(em.stream(Item, { chunkSize: 50 })).map((item) => `${item.sku} ${item.note}\n`),
    );
  },
};

const { register, withTenant, as, listen, issuer, runtime, admin } = await startApp(t, {
  modules: [shelves, reports],
  configurations: { brief: { statementTimeoutMs: 20 } },
});
const origin = await listen();
const skus = (tenant) =>
  withTenant(tenant, async ({ em }) =>
    (await em.execute('select sku from items order by 1')).map((r) => r.sku),
  );
const pid = async (em) => (await em.execute('select pg_backend_pid() as pid'))[0].pid;
const held = async () => {
  const { open, idle } = (await admin('GET', '/admin/pool')).body.servers.main;
  return open - idle;
};
const undo = new Error('undo');

for (const mode of MODES) {
  await register(`${mode}-a`, { mode });
  await register(`${mode}-b`, { mode });
}

for (const mode of MODES) {
  const a = `${mode}-a`;
  const scenario = (name, work) =>
    t.test(`${mode}: ${name}`, async (t) => {
      await withTenant(a, ({ em }) => em.execute('delete from items'));
      await withTenant(a, (scope) => work(t, scope));
    });

  scenario(
    "a narrow model maps its tenant's tables and views in its own words",
    async (t, { emFor }) => {
      await as(`${mode}-b`)('POST', '/v1/items', { sku: 'of b' });
      const em = emFor(narrow);
      t.equal(emFor(narrow), em);
      await em.persist(em.create(Thing, { code: 'cup' })).flush();
      t.same(await skus(a), ['cup']);
      t.equal(await em.count(Thing, {}, { filters: false }), 1);
      t.match(await em.findAll(Tally), [{ items: 1 }]);
      await t.rejects(em.findAll(Item), /Item is not in this model/);
      const kept = await withTenant(a, ({ emFor }) => ({ em: emFor(narrow) }));
      await t.rejects(kept.em.findAll(Thing), { code: 'LEASE_ENDED' });
    },
  );

  scenario(
    'read-only entities, and those only reached by relation, refuse writes',
    async (t, { em: main, emFor }) => {
      for (const label of ['old', 'older']) main.create(Tag, { label });
      await main.flush();
      const em = emFor(narrow);
      const writes = [
        (em) => em.persist(em.create(Sticker, { label: 'x' })).flush(),
        (em) => em.persist(em.create(Rack, { title: 'x' })).flush(),
        async (em) =>
          em
            .persist(em.assign(await em.findOneOrFail(Sticker, { label: 'old' }), { label: 'x' }))
            .flush(),
        async (em) => em.remove(await em.findOneOrFail(Sticker, { label: 'old' })).flush(),
        (em) => em.upsert(Sticker, { id: crypto.randomUUID(), label: 'x' }),
        (em) => em.nativeUpdate(Sticker, {}, { label: 'x' }),
        async (em) => em.qb(Sticker).delete().execute(),
        async (em) => em.qb(Sticker).clone().delete().execute(),
        async (em) => em.qb(Sticker).truncate().execute(),
        async (em) =>
          em
            .qb(Sticker)
            .insertFrom(em.qb(Sticker).select(['id', 'label']))
            .execute(),
        async (em) => {
          for (const sticker of await em.findAll(Sticker)) sticker.label = 'x';
          await em.flush();
        },
      ];
      for (const write of writes)
        await t.rejects(write(em.fork()), { code: 'READ_ONLY' }, String(write));
    },
  );

  scenario("a model may list a module's own entities", async (t, { em, emFor }) => {
    const own = emFor(defineModel({ entities: [Tag] }));
    await own.persist(own.create(Tag, { label: 'own' })).flush();
    const tags = [await em.findOneOrFail(Tag, { label: 'own' }), em.create(Tag, { label: 'new' })];
    const item = em.create(Item, { sku: 'x', tags, shelf: em.create(Shelf, { label: 'x' }) });
    await em.flush();
    await em.remove(tags[0]).flush();
    t.same(await item.tags.loadItems({ refresh: true }), [tags[1]]);
  });

  scenario('contexts share a connection, and commit together', async (t, { em, emFor }) => {
    await em.transactional(async (em) => {
      const shelf = em.create(Shelf, { label: 'new' });
      await em.persist(em.create(Item, { sku: 'a' })).flush();
      t.equal(await pid(emFor(narrow)), await pid(em));
      t.equal(await emFor(narrow, 'read-only').count(Thing), 1);
      emFor(narrow).create(Thing, { code: 'unflushed', rack: shelf.id });
      t.same(await skus(a), [], 'nothing shows before the commit');
    });
    t.same(await skus(a), ['a', 'unflushed']);
  });

  scenario('contexts roll back together, savepoints included', async (t, { em, emFor }) => {
    const other = emFor(narrow);
    const add = (code) => other.persist(other.create(Thing, { code })).flush();
    const failing = async (em) => {
      await em.persist(em.create(Item, { sku: 'undone' })).flush();
      await add('undone too');
      other.create(Thing, { code: 'never flushed' });
      throw undo;
    };
    await t.rejects(em.transactional(failing), undo);
    await other.flush();
    t.same(await skus(a), []);
    await em.transactional(async (em) => {
      await add('kept');
      await t.rejects(em.transactional(failing), undo);
      await t.rejects(
        other.transactional(() => add('kept')),
        { code: '23505' },
      );
      await other.transactional(() => add('nested'), { propagation: 'mandatory' });
      await t.rejects(
        other.transactional(() => {}, { propagation: 'never' }),
        /existing transaction found/i,
      );
    });
    t.same(await skus(a), ['kept', 'nested']);
  });

  scenario(
    'a handler can commit, hold no connection, and begin again',
    async (t, { em, emFor }) => {
      await em.begin();
      await pid(em);
      emFor(narrow).create(Thing, { code: 'first' });
      t.equal(await held(), 1);
      await em.commit();
      t.equal(await held(), 0);
      await em.begin();
      await emFor(narrow).nativeDelete(Thing, {});
      await em.rollback();
      t.same(await skus(a), ['first']);
    },
  );

  scenario('read-only tracks nothing, and refuses every write', async (t, { em: main, emFor }) => {
    await main.persist(main.create(Item, { sku: 'cup' })).flush();
    const em = emFor('read-only');
    const [[first], second] = [await em.findAll(Item), await em.findOne(Item, { sku: 'cup' })];
    t.not(first, second);
    t.equal(em.getUnitOfWork().getIdentityMap().keys().length, 0);
    const writes = [
      async () => em.create(Item, { sku: 'x' }),
      async () => em.remove(first),
      () => em.flush(),
      () => em.nativeDelete(Item, {}),
      () => em.qb(Item).update({ sku: 'x' }).execute(),
      () => em.getKysely().deleteFrom('items').execute(),
      () => em.execute('with gone as (delete from items returning 1) table gone'),
      () => em.fork().execute('delete from items'),
      () => em.transactional((em) => void em.create(Item, { sku: 'x' })),
      () => em.transactional(() => main.execute('delete from items')),
      () => main.transactional(() => em.execute('delete from items')),
    ];
    for (const write of writes) await t.rejects(write(), { code: 'READ_ONLY' }, String(write));
    await main.transactional(async (main) =>
      main.create(Item, { sku: `after ${await em.count(Item)}` }),
    );
    t.same(await skus(a), ['after 1', 'cup']);
  });

  scenario('a stream runs on the lease, and dies with it', async (t, { em }) => {
    const fill = `insert into items (id, sku, note) select gen_random_uuid(), n, repeat('x', ?) from generate_series(1, 300) n`;
    await em.execute(fill, [100_000]);
    const leased = runtime.leases.stats.leased;
    const headers = { authorization: `Bearer ${await issuer.token(a)}` };
    const [reply] = await once(get(`${origin}/v1/export`, { headers }), 'response');
    t.equal(await held(), 1, 'an unread download keeps its connection');
    reply.destroy();
    await eventually(async () => runtime.leases.stats.leased === leased && (await held()) === 0);

    await em.execute(`update items set note = ''`);
    t.equal(
      (await (await fetch(`${origin}/v1/export`, { headers })).text()).match(/^\d+ $/gm).length,
      300,
    );
    const { rows } = await withTenant(a, async ({ emFor }) => {
      const rows = emFor('read-only').stream(Item, { chunkSize: 1 });
      await rows.next();
      return { rows };
    });
    await t.rejects(rows.next(), { code: 'LEASE_ENDED' });
    await eventually(async () => (await held()) === 0);
  });
}

t.test('the configuration decides what a route may do, and the method does not', async (t) => {
  t.equal((await as('shared-a')('GET', '/v1/write')).status, 200);
  t.equal((await as('shared-a')('POST', '/v1/write', {})).body.code, 'READ_ONLY');
  await withTenant('shared-a', async ({ emFor }) => {
    await t.rejects(emFor('brief').execute('select pg_sleep(10)'), { code: 'TIMEOUT' });
    t.throws(() => emFor('breif'), /There are: brief, read-only/);
    t.throws(() => emFor('constructor'), /No configuration is named "constructor"/);
  });
});

t.test('a commit flushes its own EntityManager first, so others can refer to its rows', (t) =>
  withTenant('shared-b', async ({ em, emFor }) => {
    await em.transactional((em) => {
      const shelf = em.create(Shelf, { label: 'unflushed' });
      emFor(narrow).create(Thing, { code: 'on it', rack: shelf.id });
    });
    t.equal(await em.count(Item, { shelf: { label: 'unflushed' } }), 1);
  }),
);
