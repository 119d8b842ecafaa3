import { MikroORM } from '@mikro-orm/postgresql';
import t from 'tap';
import { MODES } from '../../support/app.ts';
import { move } from '../../support/notes.ts';
import { testDatabase } from '../../support/postgres.ts';
import { startDrafted } from '../../support/start-drafted.ts';
import {
  ANALYZE,
  compiledLookUp,
  load,
  LOOK_UPS,
  manyPeople,
  pagesRead,
  people,
  SETTLE,
} from './people.ts';

// PAGES_ROWS=100000 gives the figures of docs/indexes.md.
const ROWS = Number(process.env.PAGES_ROWS ?? 20_000);
/** PostgreSQL may keep a plan from the sixth run on. */
const RUNS = 7;

/** The most pages that a run of each look-up reads, but for the first, which fills caches. */
async function measure(t, withManager, lookUps) {
  const figures = {};
  for (const [name, lookUp] of Object.entries(lookUps)) {
    const counts = [];
    for (let run = 0; run < RUNS; run++) {
      const { result, pages } = await withManager((em) =>
        pagesRead(
          (text) => em.execute(text),
          'people',
          () => lookUp(em),
        ),
      );
      if (run === 0) t.equal(result[0]?.id, 500, `${name} finds the person`);
      else counts.push(pages);
    }
    figures[name] = Math.max(...counts);
  }
  return figures;
}

const figures = {};

await t.test('plain MikroORM', async (t) => {
  const db = await testDatabase(t);
  const orm = await MikroORM.init({
    clientUrl: db.url,
    entities: people.entities,
    pool: { min: 1, max: 1 },
  });
  t.teardown(() => orm.close());
  await orm.em.execute('create extension pg_trgm; create extension citext');
  await orm.schema.create();
  await orm.em.execute(`${manyPeople(ROWS)}; ${SETTLE}`);
  figures.plain = await measure(t, (work) => work(orm.em.fork()), LOOK_UPS);
  figures.plain.compiled = figures.plain['lower(email)'];
  for (const [name, pages] of Object.entries(figures.plain))
    t.ok(pages > 0 && pages < 60, `${name} reads ${pages} pages`);
});

const app = await startDrafted(t, people);
const lookUps = {
  ...LOOK_UPS,
  compiled: (em) => compiledLookUp(em, { email: 'user500@example.com' }),
};

async function assertFewPages(t, id) {
  const measured = await measure(t, (work) => app.withTenant(id, ({ em }) => work(em)), lookUps);
  for (const [name, pages] of Object.entries(measured)) {
    const plain = figures.plain[name];
    // A GiST index is built with random choices, and in shared tables has the neighbours' rows too.
    const factor = name === 'a network' ? 10 : 3;
    t.ok(
      pages > 0 && pages <= factor * plain,
      `${name} reads ${pages} pages, and ${plain} without Leasehold`,
    );
  }
  return measured;
}

await app.register('neighbour');
await load(app, 'neighbour', manyPeople(ROWS));

for (const mode of MODES) {
  await t.test(`each look-up uses its index in ${mode} mode`, async (t) => {
    await app.register(mode, { mode });
    await load(app, mode, `${manyPeople(ROWS)}; ${SETTLE}`);
    figures[mode] = await assertFewPages(t, mode);
  });
}

await t.test("a small tenant's search does not read a large neighbour's index", async (t) => {
  await app.register('small');
  await load(app, 'small', `${manyPeople(600)}; ${SETTLE}`);
  const twoLetters = (em) =>
    em.execute('select 500 as id, count(*) from people where name ilike ?', ['%ab%']);
  const pages = await measure(t, (work) => app.withTenant('small', ({ em }) => work(em)), {
    twoLetters,
  });
  t.ok(pages.twoLetters < 60, `it reads ${pages.twoLetters} pages`);
});

for (const [id, mode] of [
  ['database', 'schema'],
  ['shared', 'database'],
  ['schema', 'shared'],
]) {
  await t.test(`and after a move from ${id} to ${mode} mode`, async (t) => {
    t.match(await move(app, id, { mode }), { status: 'succeeded' });
    await load(app, id, ANALYZE);
    await assertFewPages(t, id);
  });
}

for (const name of Object.keys(lookUps))
  t.comment(name, ...Object.entries(figures).map(([side, pages]) => `${side} ${pages[name]}`));
