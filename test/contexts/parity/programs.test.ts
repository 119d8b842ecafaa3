import { DriverException } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import * as fc from 'fast-check';
import t from 'tap';
import { MODES } from '../../support/app.ts';
import { sqlIn } from '../../support/notes.ts';
import { testDatabase } from '../../support/postgres.ts';
import { startDrafted } from '../../support/start-drafted.ts';
import { entities, fill } from './library.ts';
import { reads, writes } from './steps.ts';

const steps = { ...reads, ...writes };
/** How many random programs run. Set the variable for a longer search. */
const PROGRAMS = Number(process.env.PARITY_PROGRAMS ?? 12);

const plainDb = await testDatabase(t);
const orm = await MikroORM.init({ entities, clientUrl: plainDb.url });
t.teardown(() => orm.close());
await orm.schema.create();

const OWN_OBJECTS = `pg_class where relnamespace = current_schema()::regnamespace`;
const TABLES = `${OWN_OBJECTS} and relkind = 'r' and relname !~ '^leasehold_'`;
const RESTART_SEQUENCES = `select setval(oid, 1, false) from ${OWN_OBJECTS} and relkind = 'S'`;
const tables = (await plainDb.sql(`select relname from ${TABLES}`)).map(({ relname }) => relname);

/** A place where programs run: `use` lends an EntityManager, and `sql` runs as a superuser. */
const plain = { use: (work) => work(orm.em.fork()), sql: plainDb.sql };
const leased = (id) => ({
  use: (work, configuration?) => app.withTenant(id, ({ em }) => work(em), { configuration }),
  sql: (text) => sqlIn(app, id, text),
});

async function reset({ use, sql }, mark?) {
  const deletes = tables.map((table) => `"d_${table}" as (delete from "${table}")`);
  await use((em) => em.execute(`with ${deletes.join(', ')} select`));
  await sql(RESTART_SEQUENCES);
  await use((em) => fill(em, mark));
}

const contents = ({ use }) =>
  use(async (em) => {
    const rows = tables.map(
      (table) => `select '${table}' as "table", to_jsonb(t) - 'tenant_id' as row from "${table}" t`,
    );
    return em.execute(`${rows.join(' union all ')} order by 1, 2`);
  });

/** A database's message may name the tenant column, so only its class and code are compared. */
const describe = (error) =>
  error instanceof DriverException ? [error.name, error.code] : [error.name, error.message];

const run = ({ use }, program, configuration?) =>
  use(async (em) => {
    const outcomes = [];
    for (const [name, n] of program) {
      try {
        const result = await steps[name](em, n);
        outcomes.push({ name, n, result: JSON.parse(JSON.stringify(result ?? null)) });
      } catch (error) {
        outcomes.push({ name, n, error: describe(error) });
        em.clear();
      }
    }
    return outcomes;
  }, configuration);

const step = fc.tuple(fc.constantFrom(...Object.keys(steps)), fc.integer({ min: 1, max: 6 }));
const programs = [
  ...[1, 2].map((n) => Object.keys(steps).map((name) => [name, n])),
  ...(await fc.sample(fc.array(step, { minLength: 12, maxLength: 20 }), {
    seed: 7,
    numRuns: PROGRAMS,
  })),
];
const singleReads = Object.keys(reads).flatMap((name) => [1, 2, 6].map((n) => [[name, n]]));

await reset(plain);
const expectedReads = [];
for (const program of singleReads) expectedReads.push(await run(plain, program));
const expected = [];
for (const program of programs) {
  await reset(plain);
  expected.push([await run(plain, program), await contents(plain)]);
}

const app = await startDrafted(t, { entities });

await t.test(
  'the steps are worth comparing: on MikroORM, only those meant to fail always do',
  async (t) => {
    const outcomes = [...expectedReads, ...expected.map(([each]) => each)].flat();
    const succeeded = new Set(outcomes.filter(({ error }) => !error).map(({ name }) => name));
    t.same(
      Object.keys(steps).filter((name) => !succeeded.has(name)),
      [
        'findOne with an empty condition',
        'findOneOrFail with an empty condition',
        'a key that is taken',
        'a key that is missing',
        'a rollback',
      ],
    );
  },
);

await t.test('MikroORM can go on using the definitions that Leasehold has compiled', async (t) => {
  await reset(plain);
  t.strictSame([await run(plain, programs[0]), await contents(plain)], expected[0]);
});

for (const mode of MODES) {
  await t.test(`a lease in ${mode} mode answers as MikroORM does`, async (t) => {
    await app.register(mode, { mode });
    await app.register(`beside-${mode}`, { mode });
    const [tenant, neighbour] = [leased(mode), leased(`beside-${mode}`)];
    // The neighbour has rows with the same ids.
    await reset(neighbour, ' next door');
    const neighbourRows = await contents(neighbour);

    await reset(tenant);
    for (const configuration of [undefined, 'read-only']) {
      for (const [index, program] of singleReads.entries()) {
        const title = `${program[0].join(', ')}, ${configuration ?? 'read-write'}`;
        t.strictSame(await run(tenant, program, configuration), expectedReads[index], title);
      }
    }
    for (const [index, program] of programs.entries()) {
      await reset(tenant);
      const outcome = [await run(tenant, program), await contents(tenant)];
      t.strictSame(outcome, expected[index], `program ${index}`);
    }
    t.strictSame(await contents(neighbour), neighbourRows, 'and leaves the neighbour alone');
  });
}
