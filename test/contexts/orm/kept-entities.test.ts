import { defineEntity, p, ref } from '@mikro-orm/core';
import t from 'tap';
import { sqlIn } from '../../support/notes.ts';
import { startDrafted } from '../../support/start-drafted.ts';

const id = p.integer().primary();
const Plan = defineEntity({ name: 'Plan', properties: { id } });
const User = defineEntity({
  name: 'User',
  properties: { id, name: p.text(), plan: () => p.manyToOne(Plan).nullable() },
});
const Post = defineEntity({
  name: 'Post',
  properties: {
    id,
    author: () => p.manyToOne(User).nullable(),
    readers: () => p.manyToMany(User),
  },
});
const app = await startDrafted(t, { entities: [User, Post], globalEntities: [Plan] });
const { withTenant } = app;
for (const tenant of ['a', 'b']) {
  await app.register(tenant, { mode: 'schema' });
  await sqlIn(app, tenant, 'insert into plan values (1)');
  await withTenant(tenant, ({ em }) => em.insert(User, { name: tenant }));
}
const contentsOf = (tenant) =>
  withTenant(tenant, async ({ em }) => [(await em.findOne(User, 1))?.name, await em.count(Post)]);

const uses = {
  persist: (em, user) => em.persist(user).flush(),
  'persist in a fork': (em, user) =>
    em
      .fork()
      .persist([ref(user)])
      .flush(),
  remove: (em, user) => em.remove(user).flush(),
  merge: (em, user) => em.merge(user),
  insert: (em, user) => em.insert(user),
  insertMany: (em, user) => em.insertMany([user]),
  upsert: (em, user) => em.upsert(user),
  upsertMany: (em, user) => em.upsertMany(User, [user]),
  nativeUpdate: (em, user) => em.nativeUpdate(User, user, { name: 'changed' }),
  nativeDelete: (em, user) => em.nativeDelete(User, user),
  'a value to insert': (em, author) => em.insertMany(Post, [{ author }]),
  'a value to upsert': (em, author) => em.upsert(Post, { id: 1, author }),
  'a value to update': (em, user) => em.nativeUpdate(Post, {}, { author: ref(user) }),
  'a condition of an update': (em, user) =>
    em.nativeUpdate(User, { id: user }, { name: 'changed' }),
  'a nested condition': (em, user) => em.nativeDelete(User, { $or: [{ id: { $in: [user] } }] }),
  refresh: (em, user) => em.refresh(user),
  populate: (em, user) => em.populate(user, ['plan']),
  'a to-one relation': (em, author) => em.transactional((em) => em.create(Post, { author })),
  'a collection': (em, user) => em.persist(em.create(Post, { readers: [user] })).flush(),
};
const loads = {
  changed: async (em) => Object.assign(await em.findOne(User, 1), { name: 'changed' }),
  'from a fork': (em) => em.fork().findOne(User, 1),
};

await t.test(
  "an entity that was kept from one tenant cannot stand for another's row",
  async (t) => {
    const message = /This User was loaded for tenant a, so tenant b cannot use it/;
    for (const [name, use] of Object.entries(uses)) {
      const inB = (user) => withTenant('b', ({ em }) => use(em, user));
      for (const [kind, load] of Object.entries(loads)) {
        const kept = await withTenant('a', ({ em }) => load(em));
        await t.rejects(
          inB(kept),
          { code: 'LEASE_ENDED', message: /for tenant a/ },
          `${name}, ${kind}`,
        );
      }
      const whileLeased = withTenant('a', async ({ em }) => inB(await em.findOne(User, 1)));
      await t.rejects(whileLeased, { code: 'CONFIG_INVALID', message }, name);
    }
    t.same(await contentsOf('b'), ['b', 0]);
  },
);

await t.test("a global entity, and one of the same tenant's, can still be used", async (t) => {
  const plan = await withTenant('a', ({ em }) => em.findOne(Plan, 1));
  const user = await withTenant('b', ({ em }) => em.findOne(User, 1));
  Object.assign(user, { name: 'renamed', plan });
  await withTenant('b', ({ em }) => em.persist(user).flush());
  t.same(await contentsOf('b'), ['renamed', 0]);
  const update = ({ em }) => em.nativeUpdate(User, { id: user }, { plan });
  t.equal(await withTenant('b', update), 1);
});
