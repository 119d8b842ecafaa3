import { wrap } from '@mikro-orm/core';
import t from 'tap';
import { defineModule, defineTenantEntity } from '../../../src/index.ts';
import { eventually, startApp } from '../../support/app.ts';
import { Item, Shelf, shelves } from '../../support/shelves.ts';

const givenToHooks = [];
const Hooked = defineTenantEntity({
  name: 'Hooked',
  tableName: 'hooked',
  properties: {},
  hooks: { afterCreate: [(args) => void givenToHooks.push(args)] },
});
const hooks = defineModule({
  name: 'hooks',
  entities: [Hooked],
  migrations: [
    { name: '1', up: 'create table hooked (tenant_id uuid, id uuid, primary key (tenant_id, id))' },
  ],
});

const callbacks = [];
const leasehold = await startApp(t, {
  modules: [shelves, hooks],
  pool: { maxContexts: 1 },
  server: { maxConnections: 1 },
  extend(app) {
    const options = { config: { leasehold: {} } };
    app.get('/subscribe', options, async ({ em }) => ({
      listeners: callbacks.push(() => em.findAll(Item)),
    }));
    app.get('/publish', options, () =>
      callbacks
        .pop()()
        .catch(({ code }) => ({ code })),
    );
  },
});
const { withTenant, runtime, db } = leasehold;

// Both tenants use the same ids, so whatever reached the wrong tenant would find a row.
const id = crypto.randomUUID();
for (const tenant of ['a', 'b']) {
  await leasehold.register(tenant);
  await withTenant(tenant, ({ em }) => {
    em.create(Item, { id, sku: tenant, shelf: em.create(Shelf, { id, label: tenant }) });
    return em.flush();
  });
}

/** Each takes something from a lease, and gives the function that uses it later. */
const leftovers = {
  'the EntityManager': (em) => () => em.findOne(Item, id),
  'a method taken off it':
    ({ count }) =>
    () =>
      count(Item),
  'a synchronous method': (em) => () => em.create(Item, { sku: 'late' }),
  'what persist returns': (em) => {
    const chained = em.persist([]);
    return () => chained.flush();
  },
  'a fork': async (em) => {
    const fork = em.fork();
    await fork.findOne(Item, id);
    return () => fork.findOne(Item, id);
  },
  "a transaction's EntityManager": async (em) => {
    const inner = await em.transactional((inner) => inner);
    return () => inner.count(Item);
  },
  'a repository': (em) => {
    const repository = em.getRepository(Item);
    return () => repository.findAll();
  },
  'a query builder': (em) => {
    const builder = em.createQueryBuilder(Item).select('*');
    return () => builder.getResultList();
  },
  Kysely: (em) => {
    const kysely = em.getKysely();
    return () => kysely.selectFrom('items').selectAll().execute();
  },
  'the connection': (em) => {
    const connection = em.getConnection();
    return () => connection.execute('select * from items');
  },
  'the driver': (em) => {
    const driver = em.getDriver();
    return () => driver.find(Item, {});
  },
  'the unit of work': (em) => {
    const identityMap = em.getUnitOfWork().getIdentityMap();
    return () => identityMap.values();
  },
  'a stream': (em) => {
    const stream = em.stream(Item);
    return () => stream.next();
  },
  'a reference': (em) => {
    const reference = em.getReference(Item, id, { wrapped: true });
    return () => reference.load();
  },
  'a lazy relation': async (em) => {
    const item = await em.findOne(Item, id);
    return () => item.shelf.load();
  },
  'a lazy collection': async (em) => {
    const shelf = await em.findOne(Shelf, id);
    return () => shelf.items.load();
  },
  'a many-to-many collection': async (em) => {
    const item = await em.findOne(Item, id);
    return () => item.tags.load();
  },
  'an entity that was cleared away': async (em) => {
    const item = await em.findOne(Item, id);
    em.clear();
    return () => wrap(item).init();
  },
  'an entity from a transaction': async (em) => {
    const shelf = await em.transactional((inner) => inner.findOne(Shelf, id));
    return () => shelf.items.load();
  },
  'an entity that was created': async (em) => {
    const shelf = em.create(Shelf, { label: 'new' });
    await em.flush();
    return () => wrap(shelf).init();
  },
  'what a hook was given': async (em) => {
    em.create(Hooked, {});
    await em.flush();
    return () => givenToHooks.pop().em.findAll(Item);
  },
};

for (const [name, keep] of Object.entries(leftovers)) {
  await t.test(`${name} is dead once its lease has ended`, async (t) => {
    const use = await withTenant('a', ({ em }) => keep(em));
    await withTenant('b', async ({ em }) => {
      const item = await em.findOne(Item, id);
      await t.rejects(async () => use(), { code: 'LEASE_ENDED' });
      t.equal(item.sku, 'b');
      t.equal(await em.count(Item), 1, 'and the next lease is unharmed');
    });
  });
}

await t.test("an old request's callback is dead when the next request fires it", async (t) => {
  await leasehold.as('a')('GET', '/subscribe');
  const { created } = runtime.leases.stats;
  t.same((await leasehold.as('b')('GET', '/publish')).body, { code: 'LEASE_ENDED' });
  t.equal(runtime.leases.stats.created, created, 'although both had the same context');
});

await t.test('ordinary work leaves the context fit for the next lease', async (t) => {
  await withTenant('a', ({ em }) => em.count(Item));
  const { created } = runtime.leases.stats;
  for (const tenant of ['a', 'b', 'a', 'b']) {
    await withTenant(tenant, async ({ em }) => {
      const item = await em.findOneOrFail(Item, id);
      t.equal(item.sku, tenant, 'the identity map does not answer for the last tenant');
      t.equal((await item.shelf.load()).label, tenant);
      await em.transactional(async (inner) => void (await inner.findAll(Shelf)));
      await em.createQueryBuilder(Item).getResultList();
      item.note = 'changed';
      await em.flush();
    });
  }
  t.equal(runtime.leases.stats.created, created);
});

await t.test('a context with work in flight is destroyed, and the work fails', async (t) => {
  let forgotten;
  await withTenant('a', ({ em }) => {
    forgotten = em.findAll(Item, { populate: ['tags'] }).catch((error) => error);
  });
  const { created } = runtime.leases.stats;
  await withTenant('b', async ({ em }) => {
    t.equal((await forgotten).code, 'LEASE_ENDED');
    t.same(em.getUnitOfWork().getIdentityMap().values(), []);
  });
  t.equal(runtime.leases.stats.created, created + 1);
});

await t.test('entities can still be read and printed after their lease', async (t) => {
  const item = await withTenant('a', ({ em }) => em.findOne(Item, id, { populate: ['shelf'] }));
  const json = JSON.parse(JSON.stringify(item));
  t.match(json, { sku: 'a', shelf: { label: 'a' } });
  t.notOk('tenantKey' in json);
});

await t.test('the tenant filter works by itself, beside the policy', async (t) => {
  await withTenant('a', ({ em }) => em.count(Item));
  await db.sql('alter table leasehold_shared.items disable row level security');
  t.teardown(() => db.sql('alter table leasehold_shared.items enable row level security'));
  await withTenant('a', async ({ em }) => {
    t.equal(await em.count(Item), 1);
    t.equal(await em.createQueryBuilder(Item).getCount(), 2, 'only the policy guards a builder');
  });
});

await t.test('requests have no rights of their own, and none without a tenant', async (t) => {
  const { placements } = await runtime.registry.tenants.byName('a');
  const endpoint = runtime.servers.endpoint(runtime.addresses.request(placements.main), 'owner');
  await runtime.servers.withClient(endpoint, async (client) => {
    t.same((await client.query('select * from leasehold_shared.items')).rows, []);
    await t.rejects(client.query('select * from leasehold.tenants'), { code: '42501' });
    await t.rejects(client.query('select * from leasehold_catalog.residents'), { code: '42501' });
    await t.rejects(client.query('create database mine'), { code: '42501' });
  });
});

await t.test('the ORM never creates a database, not even a missing one', async (t) => {
  await leasehold.register('gone', { mode: 'database' });
  const { database } = (await runtime.registry.tenants.byName('gone')).placements.main;
  await db.sql(`drop database ${database} with (force)`);
  const count = () => withTenant('gone', ({ em }) => em.count(Item)).catch((error) => error);
  t.equal((await count()).code, 'TENANT_UNAVAILABLE');
  await eventually(async () => /does not exist/.test((await count()).message));
  t.same(await db.sql('select from pg_database where datname = $1', [database]), []);
});
