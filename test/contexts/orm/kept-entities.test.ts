import { defineEntity, p, ref, rel, wrap } from '@mikro-orm/core';
import t from 'tap';
import { compileQuery } from '../../../src/index.ts';
import { startApp } from '../../support/app.ts';
import { sqlIn } from '../../support/notes.ts';
import { startDrafted } from '../../support/start-drafted.ts';

const id = p.integer().primary();
const Plan = defineEntity({ name: 'Plan', properties: { id } });
const Region = defineEntity({
  name: 'Region',
  properties: { id, users: () => p.oneToMany(User).mappedBy('region') },
});
const Country = defineEntity({
  name: 'Country',
  properties: { id, region: () => p.manyToOne(Region) },
});
const User = defineEntity({
  name: 'User',
  properties: {
    id,
    name: p.text(),
    plan: () => p.manyToOne(Plan).nullable(),
    region: () => p.manyToOne(Region).nullable(),
    posts: () => p.oneToMany(Post).mappedBy('author'),
  },
});
const Approval = defineEntity({
  name: 'Approval',
  embeddable: true,
  properties: { by: () => p.manyToOne(User).nullable() },
});
const Post = defineEntity({
  name: 'Post',
  properties: {
    id,
    author: () => p.manyToOne(User).nullable(),
    editor: () => p.manyToOne(User).nullable().cascade(),
    readers: () => p.manyToMany(User),
    critics: () => p.manyToMany(User).cascade(),
    approval: () => p.embedded(Approval).nullable(),
    approvals: () => p.embedded(Approval).array().nullable(),
    plans: () => p.manyToMany(Plan),
  },
});
const app = await startDrafted(t, {
  entities: [User, Post],
  globalEntities: [Plan, Region, Country],
});
const { withTenant } = app;
for (const tenant of ['a', 'b']) {
  await app.register(tenant, { mode: 'schema' });
  await sqlIn(app, tenant, 'insert into plan values (1)');
  await sqlIn(app, tenant, 'insert into region values (1); insert into country values (1, 1)');
  await withTenant(tenant, ({ em }) => em.insert(User, { name: tenant, region: 1 }));
}
const contentsOf = (tenant) =>
  withTenant(tenant, async ({ em }) => [(await em.findOne(User, 1))?.name, await em.count(Post)]);

class Draft {
  constructor(author) {
    Object.assign(this, { author });
  }
}
/** Gives a new post its values by assignment, which no EntityManager sees. */
const postWith = (em, values) => Object.assign(em.create(Post, {}, { persist: false }), values);

const deletePosts = compileQuery((em, { author }) => em.qb(Post).delete().where({ author }));

const uses = {
  'a compiled write': (em, author) => deletePosts(em, { author }),
  persist: (em, user) => em.persist(user).flush(),
  'persist in a fork': (em, user) =>
    em
      .fork()
      .persist([ref(user)])
      .flush(),
  remove: (em, user) => em.remove(user).flush(),
  merge: (em, user) => em.merge(user),
  'merge over a loaded one': async (em, user) => (await em.findAll(User)) && em.merge(user),
  'an orphan': (em, user) => em.getUnitOfWork().scheduleOrphanRemoval(user),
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
  'a read-only populate': async (_, user, scope) =>
    (await scope.emFor('read-only')).populate(user, ['plan']),
  'a to-one relation': (em, author) => em.transactional((em) => em.create(Post, { author })),
  clone: (em, user) => em.clone(user),
  getReference: (em, user) => em.getReference(User, user),
  'a value to merge': (em, author) => em.merge(Post, { id: 1, author }),
  'a value of a managed entity': (em, author) =>
    em.create(Post, { id: 1, author }, { managed: true, persist: false }),
  'a value to create': (em, author) => em.create(Post, { author }, { persist: false }),
  'a value in an instance of a class': (em, user) => em.insert(Post, new Draft(user)),
  'a relation of an entity to insert': (em, author) => em.insert(postWith(em, { author })),
  'an assigned relation': (em, author) => em.persist(postWith(em, { author })).flush(),
  'a relation that does not cascade': (em, editor) => em.persist(postWith(em, { editor })).flush(),
  'a collection that does not cascade': (em, user) => {
    em.create(Post, {}).critics.add(user);
    return em.flush();
  },
  'a relation in an embeddable': (em, user) => {
    em.create(Post, { approval: {} }).approval.by = user;
    return em.flush();
  },
  'a relation in a list of embeddables': (em, user) => {
    const post = em.create(Post, { approvals: [{}, {}] }, { persist: false });
    post.approvals[1].by = user;
    return em.insert(post);
  },
  'a merge that cascades': (em, author) => {
    const post = Object.assign(em.getReference(Post, 1), { editor: author });
    em.getUnitOfWork().merge(post);
  },
  'a nested populate': (em, editor) =>
    em.populate(postWith(em, { id: 1, editor }), ['editor.posts']),
  "a builder's insert": (em, user) => em.qb(User).insert(user).onConflict('id').merge().execute(),
  "a builder's update": (em, author) => em.qb(Post).update({ author }).execute(),
  "a builder's merge": (em, author) =>
    em.qb(Post).insert({ id: 1 }).onConflict('id').merge({ author }).execute(),
  "a builder's delete": (em, user) => em.qb(User).delete({ id: user }).execute(),
  "a builder's later condition": (em, user) =>
    em.qb(User).update({ name: 'changed' }).andWhere({ id: user }).execute(),
  'a collection': (em, user) => em.persist(em.create(Post, { readers: [user] })).flush(),
};
const loads = {
  changed: async (em) => Object.assign(await em.findOne(User, 1), { name: 'changed' }),
  'from a fork': (em) => em.fork().findOne(User, 1),
  streamed: async (em) => (await Array.fromAsync(em.stream(User, { where: { id: 1 } })))[0],
  "from a builder's stream": async (em) =>
    (await Array.fromAsync(em.qb(User).where(1).stream()))[0],
  upserted: (em) => em.upsert(em.create(User, { id: 1, name: 'a' }, { persist: false })),
  inserted: async (em) => {
    const user = em.create(User, { name: 'inserted' }, { persist: false });
    await em.insert(user);
    return user;
  },
};

await t.test(
  "an entity that was kept from one tenant cannot stand for another's row",
  async (t) => {
    const message = /This User was loaded for tenant a, so tenant b cannot use it/;
    for (const [name, use] of Object.entries(uses)) {
      const inB = (user) => withTenant('b', (scope) => use(scope.em, user, scope));
      for (const [kind, load] of Object.entries(loads)) {
        const kept = await withTenant('a', ({ em }) => load(em));
        const isCopy = name.startsWith('insert') && !wrap(kept, true).__em;
        if (isCopy) continue;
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

await t.test(
  "a global entity whose relations lead to a tenant's rows is that tenant's",
  async (t) => {
    const refused = { code: 'LEASE_ENDED', message: /was loaded for tenant a/ };
    const region = await withTenant('a', ({ em }) => em.findOne(Region, 1));
    const country = await withTenant('a', ({ em }) => em.findOne(Country, 1));
    const inB = (work) => withTenant('b', async ({ em }) => work(em));
    await t.rejects(
      inB((em) => em.merge(region)),
      refused,
    );
    await t.rejects(
      inB((em) => em.populate(region, ['users'])),
      refused,
    );
    await t.rejects(
      inB((em) => em.create(User, { name: 'new', region })),
      refused,
    );
    await t.rejects(
      inB((em) => em.populate(country, ['region.users'])),
      refused,
    );
    t.notOk(region.users.isInitialized(), "none of b's users was put into it");
    await withTenant('a', ({ em }) => em.populate(em.merge(region), ['users']));
    t.same(
      region.users.map(({ name }) => name),
      ['a'],
    );
  },
);

await t.test('an entity that no lease has loaded serves every tenant', async (t) => {
  const author = rel(User.class, 1);
  const post = await withTenant('a', ({ em }) => postWith(em, { id: 100 }));
  for (const tenant of ['a', 'b']) {
    await withTenant(tenant, async ({ em }) => {
      await em.insert(post);
      await em.persist(em.create(Post, { id: 101, author, readers: [author] })).flush();
      t.equal(await em.nativeDelete(Post, [100, 101]), 2);
    });
  }
});

await t.test("a read takes only the id of another tenant's entity", async (t) => {
  const user = await withTenant('a', ({ em }) => em.findOne(User, 1));
  const found = await withTenant('b', ({ em }) => em.qb(User).where({ id: user }).getResult());
  t.same(
    found.map(({ name }) => name),
    ['renamed'],
  );
});

await t.test('an insert can copy a streamed entity to another tenant', async (t) => {
  await withTenant('a', async ({ em }) => {
    await em.insert(Post, { id: 300, author: 1 });
    for await (const post of em.stream(Post, { where: { id: 300 } }))
      await withTenant('b', ({ em }) => em.insert(post));
  });
  t.equal(await withTenant('b', ({ em }) => em.count(Post, { id: 300, author: 1 })), 1);
});

await t.test('a later lease of the same tenant loads relations after a merge', async (t) => {
  const kept = () => withTenant('b', ({ em }) => em.findOne(User, 1));
  const [unmerged, merged] = [await kept(), await kept()];
  await withTenant('b', async ({ em }) => {
    await t.rejects(unmerged.posts.load(), { code: 'LEASE_ENDED' });
    await em.populate(em.merge(merged), ['posts']);
  });
  t.same(merged.posts.getIdentifiers(), [300]);
});

await t.test("an unmanaged table's entity may be pointed at, and stays its tenant's", async (t) => {
  const Kind = defineEntity({
    name: 'Kind',
    properties: { id, name: p.text(), parent: () => p.manyToOne(Kind).nullable() },
  });
  const Part = defineEntity({ name: 'Part', properties: { id, kind: () => p.manyToOne(Kind) } });
  const { db, register, withTenant } = await startApp(t, {
    modules: [{ name: 'parts', managed: false, entities: [Kind, Part] }],
  });
  for (const schema of ['a', 'b']) {
    await db.sql(`set role ${db.owner}; create schema ${schema}; set search_path = ${schema};
      create table kind as select 1 as id, '${schema}' as name, null::int as parent_id;
      create table part (id serial primary key, kind_id int)`);
    await register(schema, { schema });
  }
  const kind = await withTenant('a', ({ em }) => em.findOne(Kind, 1));
  const inB = (work) => withTenant('b', async ({ em }) => work(em));
  await inB(async (em) => {
    const part = em.create(Part, { kind });
    await em.flush();
    await em.populate(part, ['kind.parent']);
  });
  t.equal(await inB((em) => em.count(Part, { kind: { name: 'b' } })), 1);
  const refused = { code: 'LEASE_ENDED', message: /for tenant a/ };
  await t.rejects(
    inB((em) => em.populate(kind, ['*'])),
    refused,
  );
  await t.rejects(
    inB((em) => em.populate(new Set([kind]), ['*'])),
    refused,
  );
  await t.rejects(
    inB((em) => em.remove(kind)),
    refused,
  );
  kind.name = 'changed';
  await t.rejects(
    inB((em) => em.persist(kind).flush()),
    refused,
  );
});
