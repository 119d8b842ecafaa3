import { AsyncLocalStorage } from 'node:async_hooks';
import { p, wrap } from '@mikro-orm/core';
import t from 'tap';
import { compileQuery, defineModel, defineModule, defineTenantEntity } from '../../../src/index.ts';
import { eventually, startApp } from '../../support/app.ts';
import { Item, Shelf, shelves, Tag } from '../../support/shelves.ts';

const givenToHooks = [];
const givenToOnCreate = [];
const Hooked = defineTenantEntity({
  name: 'Hooked',
  tableName: 'hooked',
  properties: { rank: p.integer().onCreate((_, em) => givenToOnCreate.push(em)) },
  hooks: { afterCreate: [(args) => void givenToHooks.push(args)] },
});
const hooks = defineModule({
  name: 'hooks',
  entities: [Hooked],
  migrations: [
    {
      name: '1',
      up: 'create table hooked (tenant_id uuid, id uuid, rank int, primary key (tenant_id, id))',
    },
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
  "a fork's identity map": async (em) => {
    const fork = em.fork();
    await fork.findOne(Item, id);
    return () => fork.getReference(Item, id);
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
  'the unit of work that a subscriber was given': async (em) => {
    let given;
    em.getEventManager().registerSubscriber({ onFlush: (args) => void (given = args) });
    await em.flush();
    return () => given.uow.getIdentityMap();
  },
  "what Kysely's plugin gave to onCreate": async (em) => {
    const kysely = em.getKysely({ processOnCreateHooks: true });
    await kysely.insertInto('hooked').values({ id: crypto.randomUUID() }).execute();
    return () => givenToOnCreate.pop().findAll(Item);
  },
  'reading a property': (em) => () => em.schema,
  'setting a property': (em) => () => (em.schema = 'late'),
  emFor: (_, scope) => () => scope.emFor('read-only'),
  'the entity factory': (em) => {
    const factory = em.getEntityFactory();
    return () => factory.createReference(Item, id);
  },
  'the entity loader': async (em) => {
    const item = await em.findOne(Item, id);
    const loader = em.getEntityLoader();
    return () => loader.populate(Item, [item], ['shelf'], {});
  },
  "a query builder's EntityManager": (em) => {
    const builder = em.createQueryBuilder(Item);
    return () => builder.applyFilters();
  },
  "the connection's Kysely": (em) => {
    const connection = em.getConnection();
    return () => connection.getClient();
  },
  'an entity that was merged': async (em) => {
    const shelf = em.merge(await em.fork().findOne(Shelf, id));
    return () => wrap(shelf).init();
  },
  'an orphan': async (em) => {
    const item = await em.findOne(Item, id);
    em.getUnitOfWork().scheduleOrphanRemoval(item);
    return () => wrap(item).init();
  },
  'the EntityManager that declared a compiled query': async (em) => {
    let declaring;
    await compileQuery((factory) => {
      declaring = factory;
      return factory.qb(Item);
    })(em);
    return () => declaring.qb(Item).execute();
  },
};

for (const [name, keep] of Object.entries(leftovers)) {
  await t.test(`${name} is dead once its lease has ended`, async (t) => {
    const use = await withTenant('a', (scope) => keep(scope.em, scope));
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

await t.test("a result is not cached for the next tenant's query", async (t) => {
  for (const tenant of ['a', 'b']) {
    const items = await withTenant(tenant, ({ em }) =>
      em.findAll(Item, { cache: ['all', 60_000] }),
    );
    t.same(
      items.map((item) => item.sku),
      [tenant],
    );
  }
});

const NOT_REUSED_AFTER = {
  'a failed call': ({ em }, t) => t.rejects(em.findOneOrFail(Item, { sku: 'none' }), /not found/),
  'more than 64 models': ({ emFor }) => {
    for (let count = 0; count < 65; count++) emFor(defineModel({}));
  },
};

for (const [name, work] of Object.entries(NOT_REUSED_AFTER)) {
  await t.test(`a context is replaced after ${name}`, async (t) => {
    await withTenant('a', (scope) => work(scope, t));
    const { created } = runtime.leases.stats;
    await withTenant('b', () => {});
    t.equal(runtime.leases.stats.created, created + 1);
  });
}

const EVENT_MANAGERS = {
  'a fork': (em) => em.fork().getEventManager(),
  'the eventManager property': (em) => em.eventManager,
};

for (const [name, eventManagerOf] of Object.entries(EVENT_MANAGERS)) {
  await t.test(`a subscriber added through ${name} sees nothing of the next lease`, async (t) => {
    const seen = [];
    const subscriber = { onLoad: ({ entity }) => void seen.push(entity.sku) };
    await withTenant('a', ({ em }) => eventManagerOf(em).registerSubscriber(subscriber));
    await withTenant('b', ({ em }) => em.findAll(Item));
    t.same(seen, []);
  });
}

await t.test("a fork's transaction that fails late leaves the next lease alone", async (t) => {
  const [started, resumed] = [Promise.withResolvers(), Promise.withResolvers()];
  const events = [];
  let late;
  await withTenant('a', async ({ em }) => {
    const fork = em.fork();
    fork.getEventManager().registerSubscriber({
      beforeTransactionRollback: () => void events.push('before'),
      afterTransactionRollback: () => void events.push('after'),
    });
    late = fork.transactional(() => {
      started.resolve();
      return resumed.promise;
    });
    await started.promise;
  });
  await withTenant('b', async ({ emFor }) => {
    const em = emFor(defineModel({ entities: [Tag] }));
    em.create(Tag, { label: 'queued' });
    resumed.resolve();
    await t.rejects(late, { code: 'LEASE_ENDED' });
    await em.flush();
    t.equal(await em.nativeDelete(Tag, { label: 'queued' }), 1, 'its queued insert is kept');
  });
  t.same(events, [], 'no hook runs after its lease');
});

await t.test("an ended lease's transaction cannot be joined", async (t) => {
  const ctx = await withTenant('a', ({ em }) =>
    em.transactional((em) => em.getTransactionContext()),
  );
  await withTenant('b', async ({ em }) => {
    let rollbacks = 0;
    em.getEventManager().registerSubscriber({ afterTransactionRollback: () => void rollbacks++ });
    await t.rejects(
      em.transactional(() => {}, { ctx }),
      { code: 'TRANSACTION_INVALID' },
    );
    t.equal(rollbacks, 0, 'and no hook is told of a transaction that never began');
  });
});

const openLease = async (tenant) =>
  runtime.leases.open(await runtime.leases.find(tenant), { purpose: 'test' });

await t.test('ending a lease again does not release the next one', async (t) => {
  const lease = await openLease('a');
  lease.end();
  await withTenant('b', async ({ em }) => {
    lease.end();
    t.equal(runtime.leases.stats.leased, 1);
    t.equal(await em.count(Item), 1);
  });
});

await t.test("a lease that ends in a transaction's async context is still reset", async (t) => {
  const lease = await openLease('a');
  const em = lease.emFor();
  await em.begin();
  const inTransactionContext = await em.transactional(() => AsyncLocalStorage.snapshot());
  inTransactionContext(() => lease.end());
  await withTenant('b', async ({ em }) => t.equal(await em.count(Item), 1));
});

await t.test('the connection has no socket to open, close or hand out', async (t) => {
  const connection = await withTenant('a', async ({ em }) => {
    const connection = em.getConnection();
    await connection.connect();
    await connection.close();
    await t.rejects(connection.getNativeClient(), /no client of its own/);
    t.ok(await connection.isConnected());
    t.equal(await em.count(Item), 1);
    return connection;
  });
  t.notOk(await connection.isConnected());
});

await t.test("an entity's EntityManager can be named in a log after its lease", async (t) => {
  // A stream keeps the context from being reset, so the EntityManager stays on the ended lease.
  const { em, id } = await withTenant('a', ({ em }) => {
    em.stream(Item);
    return { em, id: em.id };
  });
  t.equal(em.id, id);
});

await t.test('entities can still be read and printed after their lease', async (t) => {
  const item = await withTenant('a', ({ em }) => em.findOne(Item, id, { populate: ['shelf'] }));
  const json = JSON.parse(JSON.stringify(item));
  t.match(json, { sku: 'a', shelf: { label: 'a' } });
  t.notOk('tenant_id' in json);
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
