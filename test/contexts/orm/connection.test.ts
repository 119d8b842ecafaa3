import { DefaultLogger, raw, Routine, ScalarReference } from '@mikro-orm/core';
import t from 'tap';
import { MODES } from '../../support/app.ts';
import { besideMikroOrm, Doc, ids, outcome } from './beside-mikro-orm.ts';

const doubled = new Routine({
  name: 'doubled',
  type: 'function',
  params: { n: { type: 'int' } },
  returns: { runtimeType: 'number', columnType: 'int' },
  body: 'select 2 * n',
});
const halve = new Routine({
  name: 'halve',
  type: 'procedure',
  params: { n: { type: 'int', direction: 'inout', ref: true } },
  body: 'select n / 2',
});

const { agree, lease } = await besideMikroOrm(t, {
  modes: MODES,
  options: { routines: [doubled, halve] },
});

const NEVER_SLOW_MS = 600_000;
const entries = [];
class KeepingLogger extends DefaultLogger {
  logQuery({ query, level, params, results, affected, namespace, trace, signal }) {
    entries.push({ query, level, params, results, affected, namespace, trace, signal });
  }
}
const custom = await besideMikroOrm(t, {
  options: {
    debug: false,
    loggerFactory: (options) => new KeepingLogger(options),
    onQuery: (sql) => `${sql} /* traced */`,
    slowQueryThreshold: NEVER_SLOW_MS,
    forceUtcTimezone: false,
    timezone: '+02:00',
  },
});

await agree('values come back alike', (em) =>
  em.execute(`select date '2020-01-02' as a, timestamp '2020-01-02 03:04:05.678' as b,
    timestamptz '2020-01-02 03:04+02' as c, interval '1 year 2 days 03:04' as d, time '03:04' as e,
    array[date '2020-01-02', null] as f, array[[interval '1 day']] as g, array[now() - now()] as h,
    9007199254740993 as i, 1.10 as j, 0.1::float8 as k, 'NaN'::float4 as l, array[1::bigint] as m,
    '{"a": [1, null]}'::json as n, '"text"'::jsonb as o, array['{}'::jsonb] as p, '\\x00ff'::bytea as q,
    array['a,b', 'NULL', null] as r, point(1, 2) as s, int4range(1, 5) as t, true as u, null as v,
    'infinity'::timestamptz as w, array[1.5] as x, 1 as twice, 2 as twice`),
);

const VALUES = [
  ...[`it's \\ ?`, '', 1, -1.5, 2n ** 60n, true, null, undefined, new Date(1e12)],
  ...[Buffer.from([0, 255]), [1, 2], ['a', 'b'], { a: 1 }, raw('1 + ?', [1])],
];
const sendValues = async (em) => {
  const answers = [];
  for (const value of VALUES) answers.push(await outcome(em.execute('select (?) as v', [value])));
  return [answers, await em.execute('select :a as a, :b as b', { a: 1, b: 'x' })];
};
await agree('values go in alike', sendValues);

await agree('`run` counts alike', async (em) => {
  const results = [];
  for (const text of [
    'insert into docs (id) values (1), (2) returning id',
    `update docs set owner = 'bob'`,
    'select id from docs order by id',
    'delete from docs where id = 3',
    'create temp table counted on commit drop as select 1',
    'show array_nulls',
  ])
    results.push(await em.execute(text, [], 'run'));
  return results;
});

await agree('stored routines', async (em, lines) => {
  const n = new ScalarReference(10);
  await em.callRoutine(halve, { n });
  const results = [n.unwrap(), await em.callRoutine(doubled, { n: 4 })];
  // MikroORM puts `public` before the function's name.
  lines.pop();
  return results;
});

await agree('the connection can be checked', async (em) => {
  const connection = em.getConnection();
  await connection.ensureConnection();
  return [await connection.isConnected(), await connection.checkConnection()];
});

await t.test('what needs a client or an address is refused by name', (t) =>
  lease(async ({ em }) => {
    const methods = 'getNativeClient getConnectionOptions createKysely createKyselyDialect';
    for (const method of methods.split(' ')) {
      await t.rejects(async () => em.getConnection()[method](), {
        code: 'CONFIG_INVALID',
        message: new RegExp(`^${method}\\(\\) is not available`),
      });
    }
  }),
);

const someOfEach = async (em) => {
  em.create(Doc, { id: 1 });
  await em.flush();
  await em.execute('select ? as text', ['secret']);
  await outcome(em.execute('select 1 / ?', [0]));
  await em.transactional((em) => em.transactional((em) => em.execute('select 1', [], 'run')));
  await Array.fromAsync(em.getConnection().stream('select ? as streamed', [1]));
};

for (const debugMode of [false, true, ['query']]) {
  await agree(`the logger is switched to ${debugMode} at run time`, async (em) => {
    const logger = em.config.getLogger();
    const before = logger.debugMode;
    logger.setDebugMode(debugMode);
    await someOfEach(em).finally(() => logger.setDebugMode(before));
  });
}

await agree("a query's own logging options", async (em, lines) => {
  await em.find(Doc, {}, { logging: { enabled: false } });
  await em.find(Doc, {}, { logging: { label: 'labelled' } });
  await em.execute('select ?', [1], 'all', { debugMode: ['query'], label: 'raw' });
  return lines.map((line) => line.slice(0, 20));
});

await custom.agree('a logger of its own, onQuery and slow queries', async (em) => {
  entries.length = 0;
  const loggerContext = { trace: 7 };
  const sent = await em.execute('select current_query() like ? as traced', ['%traced */%']);
  em.config.set('slowQueryThreshold', 10);
  await em.execute('select pg_sleep(0.05)', [], { loggerContext, signal: t.signal });
  em.config.set('slowQueryThreshold', NEVER_SLOW_MS);
  await em.transactional((em) => em.execute('select 1'), { loggerContext });
  return [sent, entries.splice(0)];
});
await custom.agree('values go in alike under another time zone', sendValues);

await t.test('onQuery cannot slip in what a lease refuses', (t) =>
  lease(async ({ em }) => {
    const onQuery = em.config.get('onQuery');
    t.teardown(() => em.config.set('onQuery', onQuery));
    em.config.set('onQuery', (sql) => `${sql}; commit`);
    await t.rejects(ids(em), { code: 'TRANSACTION_INVALID' });
  }),
);
