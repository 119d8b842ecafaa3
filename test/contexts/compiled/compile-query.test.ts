import { defineEntity, LockMode, p, sql, Type } from '@mikro-orm/core';
import { compileQuery, defineModel, defineModule, defineTenantEntity } from 'leasehold';
import t from 'tap';
import { startApp } from '../../support/app.ts';
import { Item, Shelf, shelves, Tag } from '../../support/shelves.ts';

// A date that is read or written in local time then shows.
process.env.TZ = 'Asia/Tokyo';

class Code {
  constructor(text) {
    this.text = text;
  }
}
class CodeType extends Type {
  convertToDatabaseValue = (code) => `code:${code.text}`;
  convertToJSValue = (stored) => new Code(stored.slice(5));
  getColumnType = () => 'text';
}

const Visit = defineEntity({
  name: 'Visit',
  embeddable: true,
  properties: { cityName: p.text(), seenAt: p.datetime(), steps: p.bigint() },
});

const Sample = defineTenantEntity({
  name: 'Sample',
  tableName: 'samples',
  properties: {
    takenAt: p.datetime().nullable(),
    wallClock: p.datetime().columnType('timestamp').nullable(),
    day: p.date().nullable(),
    big: p.bigint().nullable(),
    count: p.bigint('number').nullable(),
    price: p.decimal().precision(30).scale(2).nullable(),
    ratio: p.double().nullable(),
    done: p.boolean().nullable(),
    details: p.json().nullable(),
    words: p.array().nullable(),
    bytes: p.blob().nullable(),
    code: p.type(CodeType).nullable(),
    first: () => p.embedded(Visit).nullable(),
    last: () => p.embedded(Visit).object().nullable(),
    others: () => p.embedded(Visit).array().nullable(),
    doubled: p.bigint('number').formula('count * 2').nullable(),
  },
});

const samples = defineModule({
  name: 'samples',
  entities: [Sample],
  migrations: [
    {
      name: '001',
      up: `create table samples (tenant_id uuid, id uuid, taken_at timestamptz, wall_clock timestamp,
        day date, big bigint, count bigint, price numeric(30, 2), ratio float8, done boolean,
        details jsonb, words text[], bytes bytea, code text, first_city_name text,
        first_seen_at timestamptz, first_steps bigint, last jsonb, others jsonb,
        primary key (tenant_id, id))`,
    },
  ],
});

const { register, withTenant, db, runtime } = await startApp(t, { modules: [shelves, samples] });
for (const id of ['a', 'b']) {
  await register(id);
  await withTenant(id, async ({ em }) => {
    const shelf = em.create(Shelf, { label: id });
    for (const sku of ['x', 'y', 'z']) em.create(Item, { sku, note: id, shelf });
    await em.flush();
  });
}
const asA = (work) => withTenant('a', ({ em, emFor }) => work(em, emFor));
const skus = (rows) => rows.map((row) => row.sku).join('');
const bySku = compileQuery((em, { sku }) => em.qb(Item).where({ sku }));

const scalars = {
  takenAt: new Date('2024-02-29T23:30:00.123Z'),
  wallClock: new Date('2024-02-29T23:30:00.456Z'),
  day: '2024-02-29',
  big: 2n ** 62n + 1n,
  count: 2 ** 40,
  price: '12345678901234567890.12',
  ratio: 0.25,
  done: false,
  details: { tags: ['a', "it's"], depth: { n: 1 } },
  words: ['a,b', '"c"'],
  bytes: Buffer.from([0, 255]),
  code: new Code('seven'),
};

await t.test('rows have the values that the ORM gives, and parameters its conversions', (t) =>
  asA(async (em) => {
    const visit = { cityName: 'Oslo', seenAt: scalars.takenAt, steps: 5n };
    const full = em.create(Sample, { ...scalars, first: visit, last: visit, others: [visit] });
    const empty = em.create(Sample, {});
    await em.flush();
    const byId = compileQuery((em, { id }) => em.qb(Sample).where({ id }));
    for (const { id } of [full, empty]) {
      const [row] = await byId(em, { id });
      const entity = await em.fork().findOneOrFail(Sample, id);
      const names = Object.keys(Sample.properties);
      const expected = Object.fromEntries(names.map((name) => [name, entity[name]]));
      t.strictSame(structuredClone(row), structuredClone(expected));
      t.equal(row.code?.constructor, entity.code?.constructor);
    }
    for (const [name, value] of Object.entries(scalars)) {
      const equal = compileQuery((em, { value }) =>
        em
          .qb(Sample)
          .select('id')
          .where({ [name]: { $eq: value } }),
      );
      t.strictSame(await equal(em, { value }), [{ id: full.id }], `compares ${name}`);
      const set = compileQuery((em, { id, value }) =>
        em
          .qb(Sample)
          .update({ [name]: value })
          .where({ id })
          .returning([name]),
      );
      t.strictSame(await set(em, { id: full.id, value }), [{ [name]: value }], `stores ${name}`);
    }
    const nested = compileQuery((em, { codes, part, word, city }) =>
      em
        .qb(Sample)
        .select('id')
        .where({
          id: {
            $in: em
              .qb(Sample, 'inner')
              .select('id')
              .where({ code: { $in: codes } }),
          },
          details: { $contains: part },
          words: { $contains: word },
          first: { cityName: city },
        }),
    );
    const params = {
      codes: [new Code('six'), scalars.code],
      part: { depth: { n: 1 } },
      word: ['a,b'],
      city: 'Oslo',
    };
    t.strictSame(await nested(em, params), [{ id: full.id }], 'also in lists and subqueries');
  }),
);

await t.test('rows are plain and frozen, with ids for relations and no tenant column', (t) =>
  asA(async (em) => {
    const [row] = await bySku(em, { sku: 'x' });
    t.equal(em.getUnitOfWork().getIdentityMap().keys().length, 0);
    const item = await em.findOneOrFail(Item, { sku: 'x' });
    t.strictSame(row, { id: item.id, sku: 'x', note: 'a', shelf: item.shelf.id });
    t.throws(() => (row.note = 'changed'), TypeError);
    const onShelf = compileQuery((em, { shelf }) => em.qb(Item).where({ shelf }));
    t.equal((await onShelf(em, { shelf: item.shelf })).length, 3, 'a reference stands for its id');
  }),
);

await t.test('one statement serves lists of any length, limits and raw conditions', (t) =>
  asA(async (em) => {
    const some = compileQuery((em, { only, not, limit, offset, suffix }) =>
      em
        .qb(Item)
        .where({ sku: { $in: only, $nin: not } })
        .andWhere(sql`note like '%' || ${suffix}`)
        .orderBy({ sku: 'asc' })
        .limit(limit, offset),
    );
    const all = { only: ['x', 'y', 'z'], not: [], limit: 9, offset: 0, suffix: 'a' };
    t.equal(skus(await some(em, all)), 'xyz');
    t.equal(skus(await some(em, { ...all, only: [] })), '');
    t.equal(skus(await some(em, { ...all, not: ['y'] })), 'xz');
    t.equal(skus(await some(em, { ...all, limit: 1, offset: 1 })), 'y');
    t.equal(skus(await some(em, { ...all, suffix: 'b' })), '');
  }),
);

await t.test('a value is never read as SQL or as an operator', (t) =>
  asA(async (em) => {
    for (const sku of [`x' or '1'='1`, '?', '$1', { $ne: null }, null]) {
      t.same(await bySku(em, { sku }), []);
    }
  }),
);

await t.test('the SQL is built once, and takes nothing from its first caller', async (t) => {
  let builds = 0;
  const notes = compileQuery((em) => (builds++, em.qb(Item).select('note').limit(1)));
  t.same(await asA((em) => ((em.schema = 'elsewhere'), notes(em))), [{ note: 'a' }]);
  t.same(await withTenant('b', ({ em }) => notes(em)), [{ note: 'b' }]);
  t.same(await withTenant('b', ({ em }) => notes(em.fork())), [{ note: 'b' }]);
  t.equal(builds, 1);
});

await t.test('mistakes are refused by name', (t) =>
  asA(async (em) => {
    await t.rejects(bySku(em, { skew: 'x' }), /needs the parameter "sku"/);
    await t.rejects(bySku(em), /needs the parameter "sku"/);
    const run = (build) => compileQuery(build)(em, { sku: 'x' });
    await t.rejects(
      run((em, { sku }) => em.qb(Item).where({ sku: `${sku}%` })),
      /"sku" has no value/,
    );
    await t.rejects(
      run(() => 'select 1'),
      /must return a query builder/,
    );
    await t.rejects(
      run((em) => em.qb(Item).joinAndSelect('shelf', 's')),
      /joinAndSelect/,
    );
    await t.rejects(
      run(() => sql`commit`),
      { code: 'TRANSACTION_INVALID' },
    );
  }),
);

await t.test('it joins the open transaction from any context of the lease', (t) =>
  asA(async (em, emFor) => {
    const Label = defineTenantEntity({
      name: 'Label',
      tableName: 'items',
      properties: { text: p.text().fieldName('sku') },
    });
    const narrow = emFor(defineModel({ readOnlyEntities: [Label] }));
    const byText = compileQuery((em, { text }) => em.qb(Label).where({ text }));
    const locked = compileQuery((em, { sku }) =>
      em.qb(Item).where({ sku }).setLockMode(LockMode.PESSIMISTIC_WRITE),
    );
    const sku = 'uncommitted';
    const seen = async (inner) => {
      await inner.insert(Item, { id: crypto.randomUUID(), sku });
      const found = [inner, em, em.fork(), emFor('read-only')].map((em) => bySku(em, { sku }));
      const all = await Promise.all([...found, byText(narrow, { text: sku }), locked(em, { sku })]);
      t.same(
        all.map((rows) => rows.length),
        [1, 1, 1, 1, 1, 1],
      );
    };
    const undone = em.transactional(async (inner) => {
      await seen(inner);
      throw new Error('undo');
    });
    await t.rejects(undone, /undo/);
    await em.begin();
    await seen(em);
    await em.rollback();
    t.same(await bySku(em, { sku }), []);

    const wipe = compileQuery((em) => em.qb(Item).delete());
    await t.rejects(wipe(emFor('read-only')), { code: 'READ_ONLY' });
    await t.rejects(compileQuery((em) => em.qb(Label).delete())(narrow), { code: 'READ_ONLY' });
  }),
);

await t.test("it joins a fork's transaction", (t) =>
  asA(async (em) => {
    const fork = em.fork();
    await fork.begin();
    await fork.insert(Item, { id: crypto.randomUUID(), sku: 'forked' });
    t.equal(skus(await bySku(fork, { sku: 'forked' })), 'forked');
    await fork.rollback();
  }),
);

await t.test('each model gets its own plan', (t) =>
  asA(async (em, emFor) => {
    const wipe = compileQuery((em) => em.qb(Tag).delete());
    await wipe(em);
    await t.rejects(wipe(emFor(defineModel({ readOnlyEntities: [Tag] }))), { code: 'READ_ONLY' });
  }),
);

await t.test('a limit counts rows, also when a collection is joined', (t) =>
  asA(async (em) => {
    const two = compileQuery((em) =>
      em.qb(Shelf, 's').join('s.items', 'i').select('i.sku').limit(2),
    );
    t.equal((await two(em)).length, 2);
  }),
);

await t.test('a property of several columns is refused by name', (t) =>
  asA(async (_, emFor) => {
    const Seat = defineTenantEntity({
      name: 'Seat',
      properties: { row: p.integer().primary(), number: p.integer().primary() },
    });
    const [Adult, Child] = ['Adult', 'Child'].map((name) =>
      defineTenantEntity({ name, properties: {} }),
    );
    const Ticket = defineTenantEntity({
      name: 'Ticket',
      properties: { seat: () => p.manyToOne(Seat), holder: () => p.manyToOne([Adult, Child]) },
    });
    const em = emFor(defineModel({ entities: [Seat, Adult, Child, Ticket] }));
    const ids = (em) => em.qb(Ticket).select('id');
    for (const [build, message] of [
      [(em, { a }) => ids(em).where({ seat: a }), /"a" is compared with several columns/],
      [(em, { a }) => ids(em).where({ holder: a }), /"a" is compared with several columns/],
      [(em, { a }) => em.qb(Ticket).update({ seat: a }), /"a" is stored in several columns/],
      [(em) => em.qb(Ticket).select('seat'), /select the columns of seat one by one/],
    ]) {
      const expected = { code: 'CONFIG_INVALID', message };
      await t.rejects(compileQuery(build)(em, { a: [1, 2] }), expected, String(build));
    }
  }),
);

await t.test('the tenant filter holds by itself, in joins, subqueries and writes', async (t) => {
  const { schema } = (await runtime.registry.tenants.byName('a')).placements.main;
  const [shelf] = await asA((em) => em.findAll(Shelf));
  // The same id in both tenants is what a join without the filter would mix up.
  await withTenant('b', ({ em }) => em.insert(Shelf, { id: shelf.id, label: 'twin' }));
  for (const table of ['items', 'shelves']) {
    await db.sql(`create policy wide_open on "${schema}".${table} using (true)`);
  }
  await asA(async (em) => {
    const run = (build) => compileQuery(build)(em);
    t.equal((await run(() => sql`select from items`)).length, 6, 'the policy is out of the way');
    const either = (em) => em.qb(Item).where({ note: 'b' }).orWhere({ note: 'a' });
    t.equal((await run(either)).length, 3);
    t.equal((await run((em) => either(em).clone())).length, 3);
    const joined = (em) =>
      em.qb(Item, 'i').join('i.shelf', 's').select('s.label').where({ sku: 'x' });
    t.same(await run(joined), [{ label: 'a' }]);
    const inner = (em) => sql`select count(*)::int from (${em.qb(Item).toRaw()}) items`;
    t.same(await run(inner), [{ count: 3 }]);
    t.same(await run((em) => em.qb(Item).count()), [{ count: 3 }]);
    t.equal((await run((em) => em.qb(Item).update({ note: 'a' }).returning('id'))).length, 3);
    t.equal((await run((em) => em.qb(Item).delete().returning('id'))).length, 3);
  });
});
