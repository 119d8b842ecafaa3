import { raw, sql } from '@mikro-orm/core';
import { compileQuery } from 'leasehold';
import t from 'tap';
import { Code, idOf, Keeper, Label, rowOf, Specimen, startSpecimens } from './specimens.ts';

process.env.TZ = 'America/New_York';

const asTenant = await startSpecimens(t, 'Asia/Tokyo');
const early = new Date('2024-03-01T02:30:00Z');
const late = new Date('2024-03-02T02:30:00Z');
const [x, y] = [new Code('x'), new Code('y')];

await asTenant(async (em) => {
  await em.insert(Keeper, { id: idOf(1), name: 'a', badgeCode: x });
  await em.insert(Label, { id: x, name: 'a' });
  const rows = [
    {
      ...{ n: 1, small: 1, single: 0.1, text: 'a', day: '2024-03-01', wallClock: early },
      ...{ shelfCode: x, cost: 1.5, blank: '', words: ['a'], keeper: idOf(1) },
      details: { n: 9, b: true, tags: ['a'] },
      parts: [{ n: 9 }],
      others: [{ rank: 9, doorCode: x }],
    },
    {
      ...{ n: 2, small: 2, single: 0.5, text: 'b', day: '2024-03-02', wallClock: late },
      ...{ shelfCode: y, cost: 2, blank: null, words: [] },
      details: { n: 10, b: false, tags: ['b'] },
      parts: [{ n: 10 }],
      others: [{ rank: 10, doorCode: y }],
    },
    { n: 3, blank: 'a' },
    { blank: 'a' },
  ];
  for (const [position, row] of rows.entries()) {
    await em.insert(Specimen, { ...row, id: idOf(position), position });
  }
  await em.execute(`insert into specimen_labels (specimen_id, label_id) values (?, 'code:x')`, [
    idOf(0),
  ]);
});

const positions = (rows) => rows.map(({ position }) => position).sort();
const finder = (where) =>
  compileQuery((em, params) => em.qb(Specimen).select('position').where(where(params)));

/** Each call is `[params, positions]`. They share one compiled query. */
const agrees = (name, where, ...calls) =>
  t.test(name, (t) =>
    asTenant(async (em) => {
      const query = finder(where);
      for (const [params, expected] of calls) {
        t.strictSame(positions(await em.fork().find(Specimen, where(params))), expected, 'em.find');
        t.strictSame(positions(await query(em, params)), expected, 'compiled');
      }
    }),
  );

await agrees('$nin beside $ne', ({ a, b }) => ({ n: { $nin: a, $ne: b } }), [
  { a: [1], b: 2 },
  [2],
]);
await agrees(
  '$in beside $eq',
  ({ a, b }) => ({ n: { $in: a, $eq: b } }),
  [{ a: [1, 2], b: 2 }, [1]],
  [{ a: [1, 2], b: 3 }, []],
);
await agrees('$in beside a constant', ({ a }) => ({ n: { $eq: 2, $in: a } }), [{ a: [1, 2] }, [1]]);
await agrees('dates for a timestamp', ({ a }) => ({ wallClock: { $in: a } }), [
  { a: [early] },
  [0],
]);
await agrees('dates for a date', ({ a }) => ({ day: { $nin: a } }), [{ a: [late] }, [0]]);
await agrees(
  'a list without an operator',
  ({ a }) => ({ text: a }),
  [{ a: ['a', 'b', null] }, [0, 1]],
  [{ a: 'b' }, [1]],
  [{ a: [] }, []],
);
await agrees('a list of parameters', ({ a, b }) => ({ shelfCode: [a, b] }), [
  { a: x, b: null },
  [0],
]);
await agrees('an empty list for an array', ({ a }) => ({ words: a }), [{ a: [] }, []]);
await agrees(
  'null with $ne',
  ({ a }) => ({ n: { $ne: a } }),
  [{ a: null }, [0, 1, 2]],
  [{ a: 1 }, [1, 2]],
);
await agrees(
  '$exists',
  ({ a }) => ({ n: { $exists: a } }),
  [{ a: false }, [3]],
  [{ a: true }, [0, 1, 2]],
);
await agrees('a type that converts to null', ({ a }) => ({ blank: a }), [{ a: '' }, [0]]);
await agrees('a type that converts null', ({ a }) => ({ blank: { $in: a } }), [{ a: [null] }, [1]]);
await agrees(
  'a number that the column cannot hold',
  ({ a, b }) => ({ n: { $gt: a }, small: { $nin: b } }),
  [{ a: 1.5, b: [40_000, 0.5] }, [1]],
  [{ a: -(2 ** 40), b: [2] }, [0]],
);
await agrees(
  'a number for a real',
  ({ a }) => ({ single: a }),
  [{ a: 0.1 }, []],
  [{ a: [0.1] }, []],
);
await agrees('numbers for a real', ({ a }) => ({ single: a }), [{ a: [0.1, 0.5] }, [0, 1]]);
await agrees(
  'a JSON path takes the type of its value',
  ({ a }) => ({ details: { n: { $gt: a } } }),
  [{ a: 9 }, [1]],
  [{ a: '2' }, [0]],
  [{ a: 2n }, [0, 1]],
);
await agrees('a boolean in JSON', ({ a }) => ({ details: { b: a } }), [{ a: false }, [1]]);
await agrees('constants for a JSON path', () => ({ details: { n: [9, 10] } }), [{}, [0, 1]]);
await agrees('a list in JSON', ({ a }) => ({ details: { tags: { $contains: a } } }), [
  { a: ['b'] },
  [1],
]);
await agrees('a parameter in a document', ({ a }) => ({ details: { $contains: { n: a } } }), [
  { a: 10 },
  [1],
]);
await agrees('$elemMatch', ({ a, b }) => ({ parts: { $elemMatch: { n: { $gt: a, $in: b } } } }), [
  { a: 9, b: [9, 10] },
  [1],
]);
await agrees(
  'an array of embeddables',
  ({ a, b }) => ({ others: { doorCode: a, rank: { $in: b } } }),
  [{ a: y, b: [9, 10] }, [1]],
);
await agrees('$size', ({ a }) => ({ labels: { $size: a } }), [{ a: 1 }, [0]]);
await agrees(
  'one parameter for two types',
  ({ a }) => ({ $or: [{ n: a }, { cost: a }, { details: { n: a } }] }),
  [{ a: 1.5 }, [0]],
  [{ a: 10 }, [1]],
);

await t.test('a null parameter is equal to nothing', (t) =>
  asTenant(async (em) => {
    for (const where of [
      ({ a }) => ({ n: a }),
      ({ a }) => ({ n: { $eq: a } }),
      ({ a }) => ({ blank: a }),
      ({ a }) => ({ keeper: a }),
      ({ a }) => ({ details: { n: a } }),
      ({ a }) => ({ $not: { n: a } }),
    ]) {
      t.strictSame(await finder(where)(em, { a: null }), [], String(where));
    }
  }),
);

await t.test('an object or a list is one value for a JSON or an array column', (t) =>
  asTenant(async (em) => {
    const byDetails = finder(({ a }) => ({ details: a }));
    t.same(positions(await byDetails(em, { a: { n: 9, b: true, tags: ['a'] } })), [0]);
    t.same(await byDetails(em, { a: { n: 9 } }), []);
    t.same(await byDetails(em, { a: { $ne: null } }), []);
    t.same(positions(await finder(({ a }) => ({ words: a }))(em, { a: ['a'] })), [0]);
  }),
);

await t.test('a key that looks like an operator is part of a JSON value', (t) =>
  asTenant(async (em) => {
    await em.begin();
    await em.execute(`update specimens set details = '{"$ne": "a"}' where position = 3`);
    t.same(positions(await finder(({ a }) => ({ details: a }))(em, { a: { $ne: 'a' } })), [3]);
    await em.rollback();
  }),
);

await t.test('parameters are typed in joins, having, subqueries and sql', (t) =>
  asTenant(async (em) => {
    const params = { codes: [x, y], not: y, dates: [early], count: 0.5, none: null };
    const run = async (build) => positions(await compileQuery(build)(em, params));
    const specimens = (em) => em.qb(Specimen, 's').select('position');
    const joined = (em, { codes, not }) =>
      specimens(em).join('s.keeper', 'k', { 'k.badgeCode': { $ne: not, $nin: [not], $in: codes } });
    t.same(await run(joined), [0]);
    const grouped = (em, { dates, count }) =>
      specimens(em)
        .groupBy(['position', 'wallClock'])
        .having({ wallClock: { $in: dates }, [raw('count(*)')]: { $gt: count } });
    t.same(await run(grouped), [0]);
    const nested = (em, { none }) => {
      const inner = em.qb(Specimen, 'i').select('id');
      return specimens(em).where({ id: { $in: inner.where({ text: { $ne: none } }) } });
    };
    t.same(await run(nested), [0, 1]);
    t.same(await run((em, { dates }) => specimens(em).where(sql`wall_clock = any(${dates})`)), [0]);

    const twice = compileQuery(
      (_, { by }) => sql`select n / ${by} as half from specimens group by n / ${by} order by 1`,
    );
    t.same(await twice(em, { by: 2 }), [{ half: 0 }, { half: 1 }, { half: null }]);
  }),
);

await t.test('writes convert their parameters as the ORM does', (t) =>
  asTenant(async (em) => {
    const id = idOf(9);
    const stored = async () => rowOf(await em.fork().findOneOrFail(Specimen, id));
    const stop = { seenAt: early, steps: 5n, doorCode: x };
    const insert = compileQuery((em, { id, code, n, cost, text, stop, stops }) =>
      em.qb(Specimen).insert({
        ...{ id, n, cost, shelfCode: code, mirrorText: text, mainLabel: code },
        ...{ first: { doorCode: code }, last: stop, others: stops, details: { text } },
      }),
    );
    await insert(em, { id, code: x, n: 1.5, cost: 0.25, text: 'Ab?', stop, stops: [stop] });
    t.hasStrict(await stored(), {
      ...{ n: 2, cost: 0.25, shelfCode: x, mirrorText: 'ab?', mainLabel: x },
      ...{ first: { doorCode: x }, last: stop, others: [stop], details: { text: 'Ab?' } },
    });

    const upsert = compileQuery((em, { id, code, not }) =>
      em
        .qb(Specimen)
        .insert({ id })
        .onConflict('id')
        .merge({ shelfCode: code })
        .where({ n: { $nin: not } }),
    );
    await upsert(em, { id, code: y, not: [2] });
    t.same((await stored()).shelfCode, x);
    await upsert(em, { id, code: y, not: [1, 3] });
    t.same((await stored()).shelfCode, y);

    const update = compileQuery((em, { code, stop, names }) =>
      em
        .qb(Specimen)
        .update({ shelfCode: code, last: stop })
        .where({ mainLabel: { name: names } })
        .returning('shelfCode'),
    );
    const updated = await update(em, { code: x, stop: { rank: 7 }, names: ['a', 'b'] });
    t.strictSame(updated, [{ shelfCode: x }], 'also when the condition needs a join');
    t.strictSame((await stored()).last, { rank: 7 });
    const remove = compileQuery((em, { names }) =>
      em
        .qb(Specimen)
        .delete({ mainLabel: { name: { $in: names } } })
        .returning('shelfCode'),
    );
    t.strictSame(await remove(em, { names: ['a', 'b'] }), [{ shelfCode: x }]);

    const many = compileQuery((em, { a, b }) =>
      em
        .qb(Keeper)
        .insert([
          { id: idOf(2), badgeCode: a },
          { id: idOf(3), badgeCode: b },
        ])
        .returning('badgeCode'),
    );
    t.strictSame(await many(em, { a: x, b: y }), [{ badgeCode: x }, { badgeCode: y }]);
  }),
);

await t.test('what cannot be answered as em.find would is refused by name', (t) =>
  asTenant(async (em) => {
    for (const [where, a, reason] of [
      [({ a }) => ({ text: a }), /a/, /RegExp/],
      [({ a }) => ({ text: a }), sql`text`, /sql fragment/],
      [({ a }) => ({ text: { $in: a } }), [sql`text`], /sql fragment/],
      [({ a }) => ({ text: a }), () => 'a', /cannot be sent/],
      [({ a }) => ({ text: a }), new Set(['a']), /cannot be sent/],
      [({ a }) => ({ text: { $gt: a } }), ['a'], /list where one value/],
      [({ a }) => ({ text: { $in: a } }), 'a', /must be an array/],
      [({ a }) => ({ text: { $in: a } }), [['a']], /list inside its list/],
      [({ a }) => ({ words: { $in: a } }), [['a']], /on an array/],
      [({ a }) => ({ words: { $contains: [a] } }), 'a', /one whole value/],
      [({ a }) => ({ wallClock: a }), new Date(NaN), /invalid date/],
      [({ a }) => ({ keeper: a }), { name: 'a' }, /plain object/],
      [({ a }) => ({ details: { deep: a } }), { n: 1 }, /whole JSON path/],
      [({ a }) => ({ first: a }), { rank: 1 }, /whole embeddable/],
      [({ a }) => ({ others: a }), { rank: 1 }, /whole embeddable/],
      [({ a }) => ({ parts: { $elemMatch: a } }), { n: 1 }, /whole condition/],
      [({ a }) => ({ parts: { $elemMatch: { $not: a } } }), { n: 1 }, /whole condition/],
      [({ a }) => ({ text: { $in: a.map(String) } }), ['a'], /one whole value/],
      [({ a }) => ({ text: JSON.stringify(a) }), 'a', /one whole value/],
      [({ a }) => ({ n: a + 1 }), 1, /one whole value/],
      [({ a }) => ({ n: a.length }), 'a', /one whole value/],
      [({ a }) => ({ ...a }), { n: 1 }, /one whole value/],
      [({ a }) => ({ labels: { $all: a } }), [x], /one whole value/],
      [({ a }) => ({ $or: a }), [{ n: 1 }], /one whole value/],
      [({ a }) => ({ $not: a }), { n: 1 }, /whole condition/],
      [({ a }) => sql`text in (${a})`, ['a'], /any/],
    ]) {
      const { message } = await finder(where)(em, { a }).catch((error) => error);
      t.match(message, 'parameter "a"', String(where));
      t.match(message, reason);
    }
    const whole = compileQuery((em, { a }) => em.qb(Specimen).update({ first: a }));
    await t.rejects(whole(em, { a: { rank: 1 } }), /"a" cannot be a whole embeddable/);
    const store = compileQuery((em, { a }) => em.qb(Specimen).update({ text: a }));
    await t.rejects(store(em, { a: sql`text` }), /"a" of a compiled query is an sql fragment/);
    await t.rejects(finder(({ a }) => ({ n: { $exists: a } }))(em, {}), /needs the parameter "a"/);
  }),
);
