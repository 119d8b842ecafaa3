import { defineEntity, DeferMode, LockMode, p, raw, Type, wrap } from '@mikro-orm/core';
import { FullTextType, MikroORM } from '@mikro-orm/postgresql';
import t from 'tap';
import { checkMigrations } from '../../../src/drafting/check-migrations.ts';
import { MODES } from '../../support/app.ts';
import { sharedClusterUrl, testDatabase } from '../../support/postgres.ts';
import { startDrafted } from '../../support/start-drafted.ts';

// Less common ways to define a model. Each case gives its entities and a program that uses them.

t.setTimeout(240_000);
const entity = (name, properties, more = {}) =>
  defineEntity({ name, properties: { id: p.integer().primary(), ...properties }, ...more });
const byId = { orderBy: { id: 'asc' } };
const store = async (em, create) => {
  create();
  await em.flush();
  em.clear();
};

const cases = {
  'builders that group, stream a write or give a whole result'() {
    const Tag = entity('Tag', { name: p.text(), uses: () => p.oneToMany(Use).mappedBy('tag') });
    const Use = entity('Use', { tag: () => p.manyToOne(Tag), n: p.integer() });
    async function run(em) {
      await store(em, () => em.create(Tag, { name: 'a', uses: [{ n: 1 }] }));
      await store(em, () => em.create(Tag, { name: 'b' }));
      const tags = () => em.qb(Tag, 't').leftJoin('t.uses', 'u');
      const first = () => em.qb(Tag).where({ id: 1 });
      const totals = tags()
        .select(raw('count(*)::int as n'))
        .groupBy(raw('rollup(t.name, u.id, u.n)'));
      const mixedOrder = { [raw('min(u.n) + length(t.name)')]: 'asc' };
      const renamed = em.qb(Tag).update({ name: 'c' }).where({ id: 1 }).returning('*');
      const removed = 'with gone as (delete from use returning n) select n from gone';
      return [
        (await totals.execute()).map(({ n }) => n).sort(),
        await tags().select('t.id').groupBy('t.id').orderBy(mixedOrder).execute(),
        (await tags().select('t.id').distinctOn('t.name').groupBy('t.id').execute()).length,
        await tags().select('t.name').where({ id: 1 }).groupBy(raw('(u.n, t.id, u.id)')).execute(),
        await first().execute('run'),
        await first().select('*').addSelect(raw('1 as other_tenant_id')).execute(),
        await Array.fromAsync(renamed.stream({ rawResults: true })),
        await Array.fromAsync(em.getConnection().stream(removed)),
        await em.findAll(Tag, { ...byId, populate: ['uses'] }),
      ];
    }
    return { entities: [Tag, Use], run };
  },

  'a default that looks like SQL, a nullable counter, and tenantId inside JSON'() {
    const Origin = defineEntity({
      name: 'Origin',
      embeddable: true,
      properties: { tenantId: p.text() },
    });
    const Memo = entity('Memo', {
      hint: p.text().default('see "public".x'),
      number: p.integer().autoincrement().nullable(),
      origin: () => p.embedded(Origin).object(),
    });
    async function run(em) {
      await em.execute(`insert into memo (origin) values ('{"tenant_id": "x"}')`);
      return em.find(Memo, { origin: { tenantId: 'x' } });
    }
    return { entities: [Origin, Memo], run };
  },

  'polymorphic relations'() {
    const Post = entity('Post', { title: p.text() });
    const Clip = entity('Clip', { url: p.text() });
    const Like = entity('Like', { of: () => p.manyToOne([Post, Clip]) });
    async function run(em) {
      await store(em, () => {
        em.create(Like, { of: em.create(Post, { title: 'a' }) });
        em.create(Like, { of: em.create(Clip, { url: 'b' }) });
      });
      return em.findAll(Like, { ...byId, populate: ['of'], strategy: 'joined' });
    }
    return { entities: [Post, Clip, Like], run };
  },

  'a pivot entity, a self-reference and a key that is not primary'() {
    const Person = entity('Person', {
      handle: p.text().unique(),
      friends: () => p.manyToMany(Person),
      clubs: () => p.manyToMany(Club).pivotEntity(() => Seat),
      sponsor: () => p.manyToOne(Person).targetKey('handle').nullable(),
    });
    const Club = entity('Club', {});
    const Seat = defineEntity({
      name: 'Seat',
      properties: {
        person: () => p.manyToOne(Person).primary(),
        club: () => p.manyToOne(Club).primary(),
        rank: p.integer().default(1),
      },
    });
    async function run(em) {
      await store(em, () => em.create(Person, { handle: 'a', clubs: [{}] }));
      const a = await em.findOneOrFail(Person, 1);
      await store(em, () => em.create(Person, { handle: 'b', friends: [a], sponsor: a }));
      return [await em.findAll(Person, { ...byId, populate: ['*'] }), await em.findAll(Seat)];
    }
    return { entities: [Person, Club, Seat], run };
  },

  'composite keys that share a column'() {
    const Org = entity('Org', {});
    const key = { org: () => p.manyToOne(Org).primary(), n: p.integer().primary() };
    const Unit = defineEntity({ name: 'Unit', properties: { ...key } });
    const Desk = defineEntity({
      name: 'Desk',
      properties: { ...key, unit: () => p.manyToOne(Unit).joinColumns('org_id', 'unit_n') },
    });
    async function run(em) {
      await store(em, () => {
        const org = em.create(Org, {});
        em.create(Desk, { org, n: 1, unit: em.create(Unit, { org, n: 5 }) });
      });
      return em.findAll(Desk, { populate: ['unit'], limit: 1 });
    }
    return { entities: [Org, Unit, Desk], run };
  },

  'custom types, generated columns, checks and full text'() {
    class Upper extends Type {
      convertToJSValueSQL = (key) => `upper(${key})`;
      getColumnType = () => 'text';
    }
    const Page = entity(
      'Page',
      {
        id: p.integer().primary().generated('by default as identity (start with 100)'),
        title: p.type(Upper),
        size: p.integer().generated('(length(title)) stored').nullable(),
        words: p.type(FullTextType).onCreate((page) => page.title),
        moods: p.enum(['calm', 'wild']).array().nativeEnumName('mood'),
        facts: p.json(),
      },
      {
        checks: [{ expression: `title <> ''` }],
        indexes: [{ properties: 'words', type: 'fulltext' }],
        uniques: [{ properties: 'facts.code' }],
      },
    );
    async function run(em) {
      const page = { title: 'red fox', moods: ['calm'], facts: { code: 1 } };
      await store(em, () => em.create(Page, page));
      const twice = await store(em, () => em.create(Page, page)).catch(({ code }) => code);
      em.clear();
      return [twice, await em.find(Page, { words: { $fulltext: 'fox' }, facts: { code: 1 } })];
    }
    return { entities: [Page], run };
  },

  'deferred keys, triggers and optimistic locks'() {
    const Slot = entity(
      'Slot',
      {
        place: { type: 'integer', unique: true, deferMode: DeferMode.INITIALLY_DEFERRED },
        moves: p.integer().default(0),
        version: p.integer().version(),
      },
      {
        triggers: [
          {
            name: 'count_moves',
            timing: 'before',
            events: ['update'],
            body: 'new.moves := old.moves + 1; return new',
          },
        ],
      },
    );
    async function run(em) {
      await store(em, () => [1, 2].map((place) => em.create(Slot, { place })));
      const slots = await em.findAll(Slot, byId);
      await store(em, () => slots.forEach((slot) => (slot.place = 3 - slot.place)));
      const stale = { lockMode: LockMode.OPTIMISTIC, lockVersion: 1 };
      return [await em.findOne(Slot, 1, stale).catch(String), await em.findAll(Slot, byId)];
    }
    return { entities: [Slot], run };
  },

  'partitions and views'() {
    const Event = defineEntity({
      name: 'Event',
      properties: { id: p.integer().primary(), kind: p.text().primary(), n: p.integer() },
      partitionBy: { type: 'hash', expression: ['kind'], partitions: 2 },
    });
    const Total = defineEntity({
      name: 'Total',
      view: true,
      expression: 'select kind, sum(n)::int as n from event group by kind',
      properties: { kind: p.text().primary(), n: p.integer() },
    });
    async function run(em) {
      await store(em, () => [1, 2].map((id) => em.create(Event, { id, kind: 'a', n: id })));
      return [await em.findAll(Event, byId), await em.findAll(Total)];
    }
    return { entities: [Event, Total], run };
  },

  'deep inheritance, with only the leaves listed'() {
    const Thing = entity('Thing', { name: p.text() }, { abstract: true, inheritance: 'tpt' });
    const define = (name, base, properties, more?) =>
      defineEntity({ name, extends: base, properties, ...more });
    const Tool = define('Tool', Thing, { grams: p.integer() }, { abstract: true });
    const Saw = define('Saw', Tool, { teeth: p.integer() });
    const Rope = define('Rope', Thing, { metres: p.integer() });
    const Box = entity('Box', { things: () => p.manyToMany(Thing), best: () => p.manyToOne(Tool) });
    async function run(em) {
      const saw = em.create(Saw, { name: 's', grams: 1, teeth: 2 });
      await em.flush();
      const rope = em.create(Rope, { name: 'r', metres: 3 });
      await store(em, () => em.create(Box, { things: [saw, rope], best: saw }));
      const options = { populate: ['things', 'best'], orderBy: { things: { id: 'asc' } } };
      const joined = await em.findAll(Box, { ...options, strategy: 'joined' });
      const [found] = await em.fork().find(Saw, { name: 's' }, { limit: 1 });
      return [joined, wrap(found).toPOJO(), await em.count(Tool, { grams: 1 })];
    }
    return { entities: [Saw, Rope, Box], run };
  },

  dataloaders() {
    const List = entity('List', { tasks: () => p.oneToMany(Task).mappedBy('list') });
    const Task = entity('Task', { list: () => p.manyToOne(List).ref() });
    async function run(em) {
      await store(em, () => em.create(List, { tasks: [{}, {}] }));
      const tasks = await em.findAll(Task, byId);
      const [list] = await Promise.all(tasks.map((task) => task.list.load()));
      return [await list.tasks.loadCount(), (await list.tasks.loadItems()).length];
    }
    return { entities: [List, Task], run, orm: { dataloader: true } };
  },
};

const plainly = (value) => JSON.parse(JSON.stringify(value));

for (const [name, define] of Object.entries(cases)) {
  await t.test(`${name}: a lease answers as MikroORM does`, async (t) => {
    const { entities, run, orm } = define();
    const plain = await MikroORM.init({ ...orm, entities, clientUrl: (await testDatabase(t)).url });
    t.teardown(() => plain.close());
    await plain.schema.create();
    const expected = plainly(await run(plain.em.fork()));

    const app = await startDrafted(t, { entities }, { orm });
    const drift = await checkMigrations([app.module], { url: await sharedClusterUrl() });
    t.same(drift, [], 'the draft leaves no drift');
    for (const mode of MODES) {
      await app.register(mode, { mode });
      t.strictSame(plainly(await app.withTenant(mode, ({ em }) => run(em))), expected, mode);
    }
  });
}
