import { defineEntity, EntityCaseNamingStrategy, p, wrap } from '@mikro-orm/core';
import { defineConfig } from '@mikro-orm/postgresql';
import t from 'tap';
import { resolveConfig } from '../../../src/config/resolve-config.ts';
import { defineModel } from '../../../src/index.ts';
import { shopOf } from '../../commerce/shop.ts';
import { startApp } from '../../support/app.ts';
import { startDrafted } from '../../support/start-drafted.ts';

const Team = defineEntity({ name: 'Team', properties: { id: p.integer().primary() } });
const BlogPost = defineEntity({
  name: 'BlogPost',
  properties: {
    id: p.integer().primary(),
    mainTitle: p.text(),
    team: () => p.manyToOne(Team).nullable(),
  },
});
const Title = defineEntity({
  name: 'Title',
  tableName: 'BlogPost',
  properties: { id: p.integer().primary(), mainTitle: p.text() },
});
const titles = defineModel({ entities: [Title] });

const seen = { created: [], managers: [] };
class Audit {
  afterCreate({ entity, em }) {
    seen.created.push(entity.constructor.name);
    seen.managers.push(em);
  }
}
const published = {
  args: false,
  entity: [BlogPost],
  cond(_args, _type, em) {
    seen.managers.push(em);
    return { mainTitle: { $ne: 'draft' } };
  },
};
const { cond } = published;
const orm = defineConfig({
  namingStrategy: EntityCaseNamingStrategy,
  subscribers: [Audit],
  filters: { published },
  serialization: { forceObject: true },
  findOneOrFailHandler: (name) => new RangeError(`no ${name}`),
  upsertManaged: false,
  flushMode: 'always',
});
const app = await startDrafted(
  t,
  { entities: [Team, BlogPost] },
  { orm, pool: { maxContexts: 1 } },
);
const { withTenant } = app;
await app.register('a');
await app.register('b');

await t.test("MikroORM's options apply to modules, narrow models and drafts", async (t) => {
  t.match(app.module.migrations[0].up, /create table "BlogPost" .*"mainTitle"/);
  await withTenant('a', async ({ em, emFor }) => {
    const team = em.create(Team, { id: 9 });
    em.create(BlogPost, { id: 1, mainTitle: 'out', team });
    em.create(BlogPost, { id: 2, mainTitle: 'draft' });
    await em.flush();
    t.same(seen.created, ['Team', 'BlogPost', 'BlogPost']);
    em.clear();
    const posts = await em.findAll(BlogPost);
    t.same(
      posts.map((post) => wrap(post).toObject()),
      [{ id: 1, mainTitle: 'out', team: { id: 9 } }],
    );
    await t.rejects(em.findOneOrFail(Team, 1), { name: 'RangeError', message: 'no Team' });
    await emFor(titles).upsert(Title, { id: 2, mainTitle: 'draft' });
    t.equal(await emFor(titles).count(Title), 2);
    t.equal(await emFor('read-only').count(BlogPost), 1);
  });
  t.equal(published.cond, cond, 'and the given objects are not changed');
});

await t.test('upsertManaged: false skips an entity that is loaded', (t) =>
  withTenant('a', async ({ em }) => {
    const post = await em.findOneOrFail(BlogPost, 1);
    post.mainTitle = 'changed';
    await em.upsert(post);
    await em.upsertMany([post]);
    t.same(await em.execute('select "mainTitle" from "BlogPost" where id = 1'), [
      { mainTitle: 'out' },
    ]);
    t.equal(wrap(post, true).__em, em);
  }),
);

await t.test("filters and subscribers get the lease's own EntityManager", async (t) => {
  seen.managers.length = 0;
  const ended = await withTenant('a', async ({ em }) => {
    em.addFilter({ ...published, name: 'added' });
    await em.count(BlogPost);
    await em.persist(em.create(Team, { id: 10 })).flush();
    t.ok(seen.managers.length >= 3 && seen.managers.every((each) => each === em));
    return em;
  });
  await withTenant('b', () => t.rejects(ended.count(Team), { code: 'LEASE_ENDED' }));
});

await t.test('each lease of one context has its own id and repositories', async (t) => {
  const look = ({ em }) => [em.id, em.fork().id, em.getRepository(Team)];
  const both = [...(await withTenant('a', look)), ...(await withTenant('b', look))];
  t.equal(new Set(both).size, 6);
});

await t.test(
  'a subscriber that a fork registers serves the whole lease, and only it',
  async (t) => {
    const loaded = [];
    await withTenant('a', async ({ em }) => {
      const subscriber = { onLoad: ({ entity }) => void loaded.push(entity.id) };
      em.fork().getEventManager().registerSubscriber(subscriber);
      await em.findOne(Team, 9);
    });
    await withTenant('a', ({ em }) => em.findOne(Team, 10));
    t.same(loaded, [9]);
  },
);

await t.test('an option that would break isolation is refused by name', async (t) => {
  const check = (orm) => () => resolveConfig({ ...app.config, orm });
  const refused = {
    schema: 'one',
    resultCache: { global: true },
    context: () => undefined,
    entityManager: class {},
    driver: class OwnDriver {},
    clientUrl: 'postgres://u:secret@h/d',
    replicas: [],
    entities: [Team],
    preferEnvVars: true,
  };
  for (const [key, value] of Object.entries(refused)) {
    const message = new RegExp(`^(?![^]*secret)[^]*orm\\.${key} cannot be set, because`);
    t.throws(check({ [key]: value }), { code: 'CONFIG_INVALID', message }, key);
  }
  t.throws(
    check({ namingStratgy: class {} }),
    /orm\.namingStratgy .*did you mean "namingStrategy"/,
  );
  await withTenant('a', ({ em }) => {
    t.throws(() => em.config.set('schema', 'one'), /MikroORM's schema cannot be set, because/);
  });
  t.throws(check([]), /orm must be an object/);
});

await t.test('the commerce modules work under any options', async (t) => {
  const orm = { namingStrategy: EntityCaseNamingStrategy, persistOnCreate: false };
  const { register } = await startApp(t, { modules: ['leasehold/commerce'], orm });
  const { call, product, order } = shopOf(await register('shop'));
  const { body } = await order([[await product(), 2]]);
  t.match(await call('POST', '/v1/shipments', { orderId: body.id }), { status: 201 });
  for (const list of ['products', 'customers', 'orders']) {
    t.equal((await call('GET', `/v1/${list}`)).body.items.length, 1, list);
  }
});

await t.test('no MIKRO_ORM_ variable has any effect', async (t) => {
  const variables = {
    MIKRO_ORM_SCHEMA: 'first',
    MIKRO_ORM_FORCE_UNDEFINED: 'true',
    MIKRO_ORM_ENTITIES: './nowhere',
  };
  Object.assign(process.env, variables);
  t.teardown(() => Object.keys(variables).forEach((name) => delete process.env[name]));
  const Note = defineEntity({
    name: 'Note',
    properties: { id: p.text().primary(), text: p.text().nullable() },
  });
  const existing = await startApp(t, {
    modules: [{ name: 'm', managed: false, entities: [Note] }],
  });
  for (const schema of ['first', 'second']) {
    await existing.db.sql(`set role ${existing.db.owner}; create schema ${schema};
      create table ${schema}.note as select '${schema}' as id, null as text`);
    await existing.register(schema, { mode: 'schema', schema });
  }
  const [note] = await existing.withTenant('second', ({ em }) => em.findAll(Note));
  t.strictSame({ ...note }, { id: 'second', text: null });
});
