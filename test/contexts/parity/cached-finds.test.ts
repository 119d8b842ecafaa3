import { AsyncLocalStorage } from 'node:async_hooks';
import { defineEntity, p, Type } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import * as fc from 'fast-check';
import t from 'tap';
import { FindCache } from '../../../src/contexts/orm/finds/find-cache.ts';
import { shapeOfFind } from '../../../src/contexts/orm/finds/find-shape.ts';
import { LeaseQueryBuilder } from '../../../src/contexts/orm/lease-query-builder.ts';
import { testDatabase } from '../../support/postgres.ts';
import { startDrafted } from '../../support/start-drafted.ts';

/** How many random shapes are tried. Set the variable for a longer search. */
const SHAPES = Number(process.env.PARITY_PROGRAMS ?? 150);

/** What the application's callbacks read, as they might read the current user. */
const current = new AsyncLocalStorage();
const loaded = [];

class Reversed extends Type {
  convertToDatabaseValue = (value) => value && [...value].reverse().join('');
  convertToJSValue = this.convertToDatabaseValue;
  getColumnType = () => 'text';
}

class Shifted extends Type {
  convertToJSValueSQL = (column) => `${column} + ${current.getStore() ?? 0}`;
  getColumnType = () => 'int';
}

const id = () => p.integer().primary().autoincrement(false);
const Place = defineEntity({ name: 'Place', embeddable: true, properties: { city: p.text() } });
const Team = defineEntity({
  name: 'Team',
  properties: {
    id: id(),
    name: p.text(),
    closed: p.boolean(),
    players: () => p.oneToMany(Player).mappedBy('team').orderBy({ id: 'asc' }),
  },
  filters: {
    open: { cond: { closed: false } },
    named: { cond: ({ name }) => ({ name: { $ne: name } }) },
    strictly: { cond: { closed: false }, strict: true },
  },
});
const Tag = defineEntity({ name: 'Tag', properties: { id: id(), name: p.text() } });
const Player = defineEntity({
  name: 'Player',
  properties: {
    id: id(),
    name: p.text(),
    score: p.integer().nullable(),
    ratio: p.double(),
    points: p.bigint(),
    joined: p.datetime(),
    secret: p.type(Reversed),
    facts: p.json(),
    labels: p.array(),
    tags: () => p.manyToMany(Tag).orderBy({ id: 'asc' }),
    home: () => p.embedded(Place),
    team: () => p.manyToOne(Team).nullable().inversedBy('players'),
  },
  hooks: { onLoad: [({ entity }) => void loaded.push(entity.id)] },
});
const Computed = defineEntity({
  name: 'Computed',
  properties: { id: id(), viewer: p.integer().formula(() => `${current.getStore() ?? 0}`) },
});
const Converted = defineEntity({
  name: 'Converted',
  properties: { id: id(), value: p.type(Shifted) },
});
const Holder = defineEntity({
  name: 'Holder',
  properties: { id: id(), held: () => p.manyToOne(Computed) },
});
const entities = [Place, Team, Tag, Player, Computed, Converted, Holder];

const day = (n) => new Date(Date.UTC(2020, 0, n));

async function fill(em, mark) {
  const teams = [1, 2, 3].map((n) => em.create(Team, { id: n, name: `n${n}`, closed: n === 2 }));
  const tags = [1, 2, 3].map((n) => em.create(Tag, { id: n, name: `n${n}` }));
  for (let n = 1; n <= 8; n++) {
    em.create(Player, {
      tags: tags.slice(n % 3),
      ...{ id: n, name: `n${n % 4}`, score: n % 3 ? n - 4 : null, ratio: n / 2, points: BigInt(n) },
      ...{ joined: day(n), secret: `n${n}`, facts: { n, mark }, labels: [`n${n}`] },
      ...{ home: { city: `n${n % 2}` }, team: teams[n % 4] ?? null },
    });
  }
  em.create(Holder, { id: 1, held: em.create(Computed, { id: 1 }) });
  em.create(Converted, { id: 1, value: 1 });
  await em.flush();
}

let queries = [];
const onQuery = (sql, params) => (queries.push({ sql, params }), sql);
const plain = await MikroORM.init({ entities, clientUrl: (await testDatabase(t)).url });
t.teardown(() => plain.close());
await plain.schema.create();
await fill(plain.em.fork(), 'own');
const app = await startDrafted(t, { entities }, { orm: { onQuery } });
for (const [tenant, mark] of [
  ['acme', 'own'],
  ['neighbour', 'next door'],
]) {
  await app.register(tenant);
  await app.withTenant(tenant, ({ em }) => fill(em, mark));
}
const on = (tenant, work) => app.withTenant(tenant, ({ em }) => work(em));

let usesCache = true;
const { planFor } = FindCache.prototype;
FindCache.prototype.planFor = function (...args) {
  return usesCache ? planFor.apply(this, args) : undefined;
};
const cachedRuns = t.capture(
  LeaseQueryBuilder.prototype,
  'mapRows',
  LeaseQueryBuilder.prototype.mapRows,
);

const asJson = (value) =>
  JSON.stringify(value, (_, each) => (typeof each === 'bigint' ? `${each}n` : each));

/** What a find gives, which entities it tracks and calls hooks for, and what a flush then writes. */
async function observe(em, find) {
  loaded.length = 0;
  const result = await find(em).then(asJson, (error) => error.code ?? error.message);
  const unitOfWork = em.getUnitOfWork();
  unitOfWork.computeChangeSets();
  const changes = unitOfWork.getChangeSets().length;
  return {
    result,
    tracked: unitOfWork.getIdentityMap().keys().sort(),
    loaded: [...loaded],
    changes,
  };
}

/** Compares a find with MikroORM's, and its SQL with that of a lease without the cache. */
async function differences(find) {
  const run = async (cached) => {
    usesCache = cached;
    queries = [];
    return { seen: await on('acme', (em) => observe(em, find)), queries };
  };
  const [uncached, cached] = [await run(false), await run(true)];
  const wanted = { seen: await observe(plain.em.fork(), find), queries: uncached.queries };
  return asJson(cached) === asJson(wanted) ? [] : [{ cached, wanted }];
}

// An arbitrary gives a function of a number, so that one shape is tried with several values.
const VALUES = {
  id: (n) => n,
  name: (n) => (n ? `n${n}` : ''),
  score: (n) => (n === 5 ? null : n - 3),
  ratio: (n) => n / 2,
  points: (n) => BigInt(n),
  joined: day,
  secret: (n) => `n${n}`,
  team: (n) => n,
};
const comparison = fc
  .tuple(
    fc.constantFrom(...Object.keys(VALUES)),
    fc.constantFrom('', '$eq', '$ne', '$gt', '$lte', '$in', '$nin', 'list', '$exists'),
    fc.nat(2),
  )
  .map(([field, operator, offset]) => (n) => {
    const value = VALUES[field](n + offset);
    const list = [value, VALUES[field](2 * n)].slice(0, offset);
    const operands = { $in: list, $nin: list, $exists: n % 2 === 0 };
    if (operator === 'list') return { [field]: list };
    return { [field]: operator ? { [operator]: operands[operator] ?? value } : value };
  });
const special = fc.constantFrom(
  (n) => ({ name: { $like: `%${n}` } }),
  (n) => ({ name: new RegExp(`^n${n}`) }),
  (n) => ({ home: { city: `n${n % 2}` } }),
  (n) => ({ facts: { n } }),
  (n) => ({ labels: { $contains: [`n${n}`] } }),
  (n) => ({ labels: { $in: [`n${n}`] } }),
  (n) => ({ team: { name: `n${n}` } }),
  (n) => ({ team: { id: n } }),
  (n) => ({ score: { $gt: -n, $lt: n } }),
  (n) => ({ score: n % 2 ? undefined : n }),
  (n) => ({ unknown: n }),
  (n) => ({ tags: n }),
);
const term = fc.oneof({ weight: 4, arbitrary: comparison }, special);
const condition = fc.oneof(
  term,
  fc.tuple(term, term).map(([a, b]) => (n) => ({ ...a(n), ...b(n) })),
  fc
    .tuple(fc.constantFrom('$and', '$or'), term, term)
    .map(([word, a, b]) => (n) => ({ [word]: [a(n), b(n)] })),
  term.map((a) => (n) => ({ $not: a(n) })),
);
const option = fc.constantFrom(
  () => ({}),
  (n) => ({ limit: n }),
  (n) => ({ limit: 2, offset: n - 1 }),
  (n) => ({ orderBy: { name: n % 2 ? 'asc' : 'desc', id: 'asc' } }),
  () => ({ fields: ['name', 'team.name'] }),
  () => ({ exclude: ['facts'] }),
  () => ({ populate: ['team'] }),
  () => ({ populate: ['team.players'] }),
  () => ({ strategy: 'joined' }),
  () => ({ populate: ['tags'] }),
  () => ({ strategy: 'select-in' }),
  () => ({ populate: ['team'], populateWhere: 'infer' }),
  (n) => ({ populate: ['team'], populateWhere: { team: { name: { $ne: `n${n}` } } } }),
  () => ({ filters: ['open'] }),
  () => ({ filters: ['strictly'] }),
  (n) => ({ filters: { named: { name: `n${n}` } } }),
);
const finds = fc
  .tuple(fc.constantFrom('find', 'findOne', 'teams'), condition, option, option)
  .map(([method, where, first, second]) => (n) => (em) => {
    const options = { orderBy: { id: 'asc' }, ...first(n), ...second(n) };
    if (method !== 'teams') return em[method](Player, where(n), options);
    const { strategy, limit, offset, filters } = options;
    const all = { orderBy: { id: 'asc' }, populate: ['players'], strategy, limit, offset, filters };
    return em.find(Team, { id: { $gte: n } }, { ...all, populateWhere: { players: where(n) } });
  });

await t.test('a find from the cache is as on MikroORM, with the same SQL', async (t) => {
  const found = [];
  let cachedShapes = 0;
  for (const find of await fc.sample(finds, { seed: 20270102, numRuns: SHAPES })) {
    // The neighbour fills the cache.
    for (const n of [1, 1]) await on('neighbour', (em) => find(n)(em).catch(() => {}));
    cachedRuns();
    for (const n of [2, 3, 0, 5]) found.push(...(await differences(find(n))));
    if (cachedRuns().length > 0) cachedShapes++;
  }
  t.same(found.slice(0, 2), []);
  t.ok(cachedShapes > SHAPES / 2, `${cachedShapes} shapes came from the cache`);
});

await t.test(
  'its entities are managed: found again in the identity map, and flushed',
  async (t) => {
    const rename = (name) =>
      on('neighbour', (em) =>
        em.transactional(async (em) => {
          const player = await em.findOneOrFail(Player, { id: 1 });
          t.equal(await em.findOne(Player, { secret: 'n1' }), player);
          const before = player.name;
          player.name = name;
          return before;
        }),
      );
    await rename('x');
    await rename('y');
    cachedRuns();
    t.equal(await rename('n1'), 'y');
    t.equal(cachedRuns().length, 2);
  },
);

await t.test("SQL that the application's code writes is written anew each time", async (t) => {
  for (const n of [1, 1, 1, 2]) {
    const seen = await current.run(n, () =>
      on('acme', async (em) => [
        (await em.fork().findOne(Holder, 1, { populate: ['held'], strategy: 'joined' })).held
          .viewer,
        (await em.findOne(Computed, 1)).viewer,
        (await em.findOne(Converted, 1)).value,
      ]),
    );
    t.same(seen, [n, n, n + 1]);
  }
});

await t.test(
  "a filter that one lease adds is not in another's SQL, nor missing from its own",
  async (t) => {
    const find = (hidden) => async (em) => {
      if (hidden) em.addFilter({ name: 'hide', entity: Team, cond: { id: { $ne: hidden } } });
      return em.find(Player, { team: { name: { $ne: 'x' } } }, { orderBy: { id: 'asc' } });
    };
    for (const hidden of [0, 0, 0, 1, 1, 1, 2, 0]) t.same(await differences(find(hidden)), []);
  },
);

await t.test('a condition shares the join of `populateWhere`, as on MikroORM', async (t) => {
  const options = { populate: ['tags'], strategy: 'joined', orderBy: { id: 'asc' } };
  const populateWhere = { tags: { name: { $ne: 'x' } } };
  for (const n of [1, 2, 3, 2])
    t.same(
      await differences((em) => em.find(Player, { tags: n }, { ...options, populateWhere })),
      [],
    );
});

await t.test('a change of the configuration empties the cache', async (t) => {
  const find = () => on('acme', (em) => em.findOne(Player, 1, { populate: ['team'] }));
  for (let n = 0; n < 3; n++) await find();
  await on('acme', (em) => em.config.set('loadStrategy', 'select-in'));
  t.teardown(() => on('acme', (em) => em.config.set('loadStrategy', 'balanced')));
  queries = [];
  await find();
  t.notMatch(queries[0].sql, /join/);
});

await t.test('no text can give a find the key of another, and a key holds no value', async (t) => {
  const keyOf = (where, options = {}) => shapeOfFind({ where, options })?.key;
  t.not(keyOf({ a: 'x', b: 'y' }), keyOf({ 'as1:b': 'y' }));
  t.not(keyOf({}, { fields: ['a', 'b'] }), keyOf({}, { fields: ['a"1:b'] }));
  t.notMatch(keyOf({ name: 'private' }, { limit: 12345, offset: '12345' }), /private|12345/);
  const deep = Array.from({ length: 20 }).reduce((inner) => ({ $not: inner }), { id: 1 });
  for (const where of [deep, { id: Array(5000).fill(1) }, { id: NaN }, { id: { $re: 'x' } }])
    t.equal(keyOf(where), undefined);
  t.equal(keyOf({}, { comments: 'x' }), undefined);
});

await t.test('the entities of a class share their accessors', async (t) => {
  const players = await on('acme', (em) => em.find(Player, [1, 2]));
  const [first, second] = players.map((each) => Object.getOwnPropertyDescriptor(each, 'name'));
  t.equal(first.get, second.get);
  t.same(players.map(({ name }) => name).sort(), ['n1', 'n2']);
});
