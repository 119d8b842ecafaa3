import { setTimeout as sleep } from 'node:timers/promises';
import { defineEntity, p, sql } from '@mikro-orm/core';
import t from 'tap';
import { compileQuery } from '../../src/index.ts';
import { load, pagesRead } from '../storage/search/people.ts';
import { startApp } from '../support/app.ts';
import { query, testDatabase } from '../support/postgres.ts';

const Ticket = defineEntity({
  name: 'Ticket',
  tableName: 'tickets',
  properties: {
    id: p.integer().primary().autoincrement(false),
    state: p.text(),
    seen: p.integer(),
    queue: p.integer(),
  },
});

const tables = (tenant) => `
  create table tickets (${tenant && 'tenant_id uuid,'} id int, state text, seen int, queue int,
    primary key (${tenant} id)) with (autovacuum_enabled = off);
  create index on tickets (${tenant} state);
  create index on tickets (${tenant} seen);
  create index on tickets (${tenant} queue)`;

const tickets = {
  name: 'tickets',
  entities: [Ticket],
  migrations: [{ name: '001', up: tables('tenant_id,') }],
};

/** Nearly all are in queue 1. */
const manyTickets = (count) => `
  insert into tickets (id, state, seen, queue)
  select n, 'open', n, case n when 500 then 2 else 1 end from generate_series(1, ${count}) n`;
const ONE_ROW_TENANTS = `
  insert into tickets select gen_random_uuid(), -n, 'open', 1, 1 from generate_series(1, 40000) n`;

/** Reads every row, so that the statistics are the same in each run. */
const ANALYZE = 'alter table tickets alter tenant_id set statistics 1000; analyze tickets';

/** PostgreSQL may keep a plan from the sixth run on. */
const RUNS = 8;
const LATEST = 'select * from tickets where state = ? order by seen desc limit 20';
const latest = compileQuery(
  (_, { state }) => sql`select * from tickets where state = ${state} order by seen desc limit 20`,
);
const READS = {
  'a page': (em) => em.find(Ticket, { state: 'open' }, { orderBy: { seen: 'desc' }, limit: 20 }),
  'a page in SQL': (em) => em.execute(LATEST, ['open']),
  'a page without parameters': (em) => em.execute(LATEST.replace('?', "'open'")),
  'a compiled page': (em) => latest(em, { state: 'open' }),
  'a key': (em) => em.findOne(Ticket, 1),
  'a key in SQL': (em) => em.execute('select * from tickets where id = ?', [1]),
};

async function start(t, config = {}) {
  const app = await startApp(t, { modules: [tickets], server: { maxConnections: 2 }, ...config });
  const on = (id, read) => app.withTenant(id, ({ em }) => read(em));
  return {
    ...app,
    on,
    async repeat(id, read) {
      for (let run = 0; run < RUNS; run++) await on(id, read);
    },
    pages: async (id, read) =>
      (
        await on(id, (em) =>
          pagesRead(
            (text) => em.execute(text),
            'tickets',
            () => read(em),
          ),
        )
      ).pages,
    /** How often the connection has reused a plan for the statements that name the table. */
    prepared: (id) =>
      on(id, (em) =>
        em.execute(`select statement, generic_plans::int as reused from pg_prepared_statements
          where statement ~ '^select .* from "?tickets'`),
      ),
  };
}

for (const rows of [10_000, 100_000]) {
  await t.test(`a tenant of ${rows} rows does not get the plans of one-row tenants`, async (t) => {
    const app = await start(t);
    for (const id of ['small', 'large']) await app.register(id);
    await load(app, 'small', `${manyTickets(1)}; ${ONE_ROW_TENANTS}`);
    await load(app, 'large', `${manyTickets(rows)}; ${ANALYZE}`);
    for (const [name, read] of Object.entries(READS)) {
      await app.repeat('small', read);
      for (const time of ['first', 'second']) {
        const pages = await app.pages('large', read);
        t.ok(pages > 0 && pages <= 15, `${name} reads ${pages} pages the ${time} time`);
      }
    }
    const prepared = await app.prepared('small');
    t.same(
      prepared.map(({ reused }) => reused > 0),
      Array(5).fill(true),
      'small tenants reuse theirs',
    );
  });
}

await t.test(
  'a tenant that was small a moment ago gets its own plan once the table has grown',
  async (t) => {
    const app = await start(t);
    for (const id of ['small', 'grown']) await app.register(id);
    await app.repeat('grown', READS['a page in SQL']);
    await load(app, 'grown', `${ONE_ROW_TENANTS}; ${manyTickets(10_000)}; ${ANALYZE}`);
    // The instance asks for the table's size once a second.
    await sleep(1100);
    await app.repeat('small', READS['a page in SQL']);
    t.ok((await app.pages('grown', READS['a page in SQL'])) <= 15);
  },
);

await t.test(
  "a large tenant's read by key uses the key, though every tenant has that id",
  async (t) => {
    const app = await start(t);
    await app.register('large');
    await load(
      app,
      'large',
      `${ONE_ROW_TENANTS.replace('-n', '1')}; ${manyTickets(100_000)}; ${ANALYZE}`,
    );
    t.ok((await app.pages('large', READS['a key'])) <= 15);
  },
);

const inQueue = (queue) => (em) => em.count(Ticket, { queue });

await t.test('a plan for a common value is not reused for a rare one', async (t) => {
  const app = await start(t);
  await app.register('acme', { mode: 'schema' });
  await load(app, 'acme', `${manyTickets(20_000)}; analyze tickets`);
  const rows = (queue) => (em) =>
    em.execute('select max(state) from tickets where queue = ?', [queue]);
  await app.repeat('acme', rows(1));
  t.ok((await app.pages('acme', rows(2))) <= 15);

  await app.repeat('acme', READS['a key']);
  t.match(
    (await app.prepared('acme')).filter(({ reused }) => reused > 0),
    [{ statement: /"id" = \$/ }],
    'but a read by key reuses its plan',
  );
});

await t.test('nor in an unmanaged database', async (t) => {
  const own = await testDatabase(t);
  await query(own.url, `${tables('')}; ${manyTickets(20_000)}; analyze tickets`);
  const app = await start(t, {
    modules: [{ name: 'tickets', managed: false, entities: [Ticket] }],
  });
  await app.register('acme', { connectionString: own.url });
  for (const read of [inQueue(1), READS['a key']]) await app.repeat('acme', read);
  const reused = (await app.prepared('acme')).filter(({ reused }) => reused > 0);
  t.equal(reused.length, 1);
  t.match(reused[0].statement, /"id" = \$/);
});

await t.test('a hundred numbers make one prepared statement', async (t) => {
  const app = await start(t);
  await app.register('acme');
  for (let n = 0; n < 100; n++) {
    await app.on('acme', (em) =>
      em.find(
        Ticket,
        { seen: { $gt: n - 50 }, queue: { $in: [n, n + 1] } },
        { limit: n + 1, offset: n + 1 },
      ),
    );
  }
  t.equal((await app.prepared('acme')).length, 1);
});
