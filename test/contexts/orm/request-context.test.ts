import { defineEntity, p, RequestContext } from '@mikro-orm/core';
import { CreateRequestContext, Transactional } from '@mikro-orm/decorators/legacy';
import { EntityRepository, MikroORM } from '@mikro-orm/postgresql';
import t from 'tap';
import { startApp } from '../../support/app.ts';
import { Item, shelves } from '../../support/shelves.ts';

const current = (name?) => RequestContext.getEntityManager(name);
const skus = async (em = current()) => (await em.findAll(Item)).map(({ sku }) => sku);
const unconnectedOrm = (entities, contextName?) =>
  new MikroORM({ entities, contextName, dbName: 'unused' });

const Other = defineEntity({ name: 'Other', properties: { id: p.integer().primary() } });
const hostOrms = {
  same: unconnectedOrm(shelves.entities),
  other: unconnectedOrm([Other]),
  named: unconnectedOrm([Other], 'legacy'),
};
const queued = [];

const seeded = {
  ...shelves,
  seed: ({ tenant }) => void current().create(Item, { sku: tenant.id }),
  routes(app) {
    const preHandler = async (request) => void (request.inHook = current() === request.em);
    app.get('/same', { preHandler }, async (request) => {
      await request.em.execute('select 1');
      return [request.inHook, current() === request.em, await skus()];
    });
    const config = { leasehold: { configuration: 'read-only' } };
    app.get('/reader', { config }, (request) => [current() === request.emFor('read-only')]);

    // The second request to arrive continues both, so the first goes on in the second's context.
    const batch = (_request, _reply, done) => {
      if (queued.push(done) === 2) queued.splice(0).forEach((each) => each());
    };
    app.get('/batched', { preHandler: batch }, () => skus());

    const onRequest = (request, _reply, done) =>
      RequestContext.create(hostOrms[request.params.orm].em, done);
    app.get('/host/:orm', { onRequest }, (request) => ({
      isLease: current() === request.em,
      hasLegacy: !!current('legacy'),
    }));
  },
};
const { register, withTenant } = await startApp(t, { modules: [seeded] });
const [a, b] = [await register('a'), await register('b', { mode: 'schema' })];

await t.test("hooks, handlers, seeds and jobs find the lease's EntityManager", async (t) => {
  t.same((await a('GET', '/v1/same')).body, [true, true, ['a']]);
  t.same((await b('GET', '/v1/same')).body, [true, true, ['b']]);
  t.same((await a('GET', '/v1/reader')).body, [true]);
  t.ok(await withTenant('a', ({ em }) => current() === em));
  t.equal(current(), undefined);
});

await t.test('a lease inside another has its own, and each em keeps its tenant', (t) =>
  withTenant('a', async ({ em: outer }) => {
    t.same(await withTenant('b', async () => [await skus(), await skus(outer)]), [['b'], ['a']]);
    t.same(await skus(), ['a']);
    await withTenant('b', ({ em }) =>
      RequestContext.create(em, async () => t.same(await skus(outer), ['a'])),
    );
  }),
);

await t.test("a handler gets its own even if a hook continued in another's context", async (t) => {
  const replies = await Promise.all([a('GET', '/v1/batched'), b('GET', '/v1/batched')]);
  t.same(
    replies.map(({ body }) => body),
    [['a'], ['b']],
  );
});

await t.test('work that outlives the lease is refused', async (t) => {
  const ended = Promise.withResolvers();
  const { late } = await withTenant('a', () => ({ late: ended.promise.then(() => skus()) }));
  ended.resolve();
  await t.rejects(late, { code: 'LEASE_ENDED' });
});

await t.test("the host's own context stays, unless its ORM maps the same entities", async (t) => {
  t.same((await a('GET', '/v1/host/same')).body, { isLease: true, hasLegacy: false });
  t.same((await a('GET', '/v1/host/other')).body, { isLease: false, hasLegacy: false });
  t.same((await a('GET', '/v1/host/named')).body, { isLease: true, hasLegacy: true });
});

await t.test("the host's own EntityManagers never resolve to a lease", async (t) => {
  const { em } = hostOrms.same;
  await withTenant('a', async () => {
    t.equal(em.fork().getDriver(), em.getDriver());
    await t.rejects(skus(em), /Using global EntityManager instance methods/);
  });
  await RequestContext.create(em, async () => {
    const own = current();
    await withTenant('a', () => withTenant('b', () => t.equal(em.getContext(), own)));
  });
});

await t.test("the manual's stand-in for a global EntityManager serves each tenant", async (t) => {
  const em = new Proxy(
    {},
    {
      get(_, key) {
        const value = Reflect.get(current(), key);
        return typeof value === 'function' ? value.bind(current()) : value;
      },
    },
  );
  const items = new EntityRepository(em, Item);
  for (const tenant of ['a', 'b']) {
    const read = async () => [await skus(em), await items.qb().select('sku').execute()];
    t.same(await withTenant(tenant, read), [[tenant], [{ sku: tenant }]]);
  }
});

await t.test("MikroORM's decorators work", async (t) => {
  class Service {
    async fail() {
      await current().insert(Item, { id: crypto.randomUUID(), sku: 'undone' });
      throw new Error('failed');
    }
    async job() {
      return [current() !== this.em, this.em.getContext() === current(), await skus()];
    }
  }
  for (const [name, decorator] of [
    ['fail', Transactional()],
    ['job', CreateRequestContext()],
  ]) {
    const descriptor = Object.getOwnPropertyDescriptor(Service.prototype, name);
    Object.defineProperty(Service.prototype, name, decorator(Service.prototype, name, descriptor));
  }
  await withTenant('a', async ({ em }) => {
    await t.rejects(new Service().fail(), /failed/);
    t.same(await Object.assign(new Service(), { em }).job(), [true, true, ['a']]);
  });
});
