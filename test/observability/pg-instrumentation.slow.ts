import { context, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { PgInstrumentation } from '@opentelemetry/instrumentation-pg';
import { BasicTracerProvider } from '@opentelemetry/sdk-trace-base';
import pg from 'pg';
import t from 'tap';
import { ReadTimes } from '../../src/postgres/read-times.ts';
import { eventually, startApp } from '../support/app.ts';
import { migrate, move } from '../support/notes.ts';
import { hasPgBouncer, startPgBouncer } from '../support/pgbouncer.ts';
import { query, testDatabase } from '../support/postgres.ts';
import { Item, shelves } from '../support/shelves.ts';

const spans = [];
let onEnd = () => {};
const processor = { onStart: (span) => spans.push(span), onEnd: () => onEnd() };
context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [processor] }));
const tracer = trace.getTracer('host');

// `pg` is loaded already, so its patch is applied by hand, as the instrumentation's hook would.
const instrumentation = new PgInstrumentation({ enhancedDatabaseReporting: true });
instrumentation.getModuleDefinitions()[0].patch(pg);

const textOf = (span) => span.attributes['db.query.text'] ?? '';
const pgSpans = (pattern = /(?:)/) =>
  spans.filter((span) => span.name.startsWith('pg.') && pattern.test(textOf(span)));
const parentOf = (span) =>
  spans.find((other) => other.spanContext().spanId === span.parentSpanContext?.spanId);
const within = (name, work) => tracer.startActiveSpan(name, work);
function allEnded() {
  const started = pgSpans();
  return eventually(() => started.every((span) => span.ended));
}

const db = await testDatabase(t);
await query(db.url, `alter database ${db.database} set work_mem = '4321kB'`);
spans.length = 0;
const app = await startApp(t, { db, modules: [shelves], server: { maxConnections: 4 } });
const { register, withTenant } = app;
await register('acme');
await register('globex', { mode: 'database' });

await t.test("no span shows a password or a database's settings", async (t) => {
  await allEnded();
  t.ok(pgSpans(/create role.*password/s).length > 0);
  t.notMatch(JSON.stringify(pgSpans().map(({ attributes }) => attributes)), /SCRAM-SHA|4321kB/);
});

await t.test("a statement's span ends, with its SQL and its error, and no values", async (t) => {
  await withTenant('acme', async ({ em }) => {
    em.create(Item, { sku: 'a-private-value' });
    await em.flush();
    await em.findOne(Item, { sku: 'a-private-value' }, { refresh: true });
    await t.rejects(em.execute('select 1 / 0 as broken'));
  });
  await allEnded();
  t.match(pgSpans(/insert into "items"/), [{ name: /^pg.query:INSERT/, status: { code: 0 } }]);
  t.equal(pgSpans(/^select .* from "items"/).length, 1);
  t.match(pgSpans(/as broken/), [{ status: { code: SpanStatusCode.ERROR, message: /by zero/ } }]);
  t.notMatch(JSON.stringify(pgSpans().map(({ attributes }) => attributes)), /a-private-value/);
});

await t.test("no span is in another tenant's trace, while they compete", async (t) => {
  spans.length = 0;
  const work = (tenant, index) =>
    within(`${tenant}_${index}`, () =>
      withTenant(tenant, ({ em }) =>
        em.transactional(async (em) => {
          await em.execute(`select pg_sleep(0.01) as ${tenant}_${index}`);
          // The connection is lost, so its successor is opened when this lease gives it back.
          if (index % 3 === 0) await em.execute('select pg_terminate_backend(pg_backend_pid())');
        }),
      ).catch(() => {}),
    );
  await Promise.all(Array.from({ length: 16 }, (_, i) => work(i % 2 ? 'acme' : 'globex', i)));
  await allEnded();
  t.equal(pgSpans(/pg_sleep/).length, 16);
  for (const span of pgSpans(/pg_sleep/))
    t.equal(parentOf(span).name, textOf(span).split(' ').at(-1));
  const connects = pgSpans().filter(({ name }) => name === 'pg.connect');
  t.ok(connects.length > 0);
  t.same(connects.map((span) => parentOf(span)?.name).filter(Boolean), []);
});

await t.test(
  'reads that could be pipelined each have their span, and their own rows',
  async (t) => {
    instrumentation.setConfig({ enableTraceContextPropagation: true });
    t.teardown(() => instrumentation.setConfig({}));
    t.capture(ReadTimes.prototype, 'partFor', () => 1 / 16);
    spans.length = 0;
    const names = Array.from({ length: 40 }, (_, index) => `read_${index}`);
    const read = (name) =>
      within(name, () =>
        withTenant('acme', ({ em }) => em.execute('select ?::text as echo', [name], 'get')),
      );
    t.same(
      await Promise.all(names.map(read)),
      names.map((echo) => ({ echo })),
    );
    await allEnded();
    t.same(
      pgSpans(/as echo/)
        .map((span) => parentOf(span).name)
        .sort(),
      names.toSorted(),
    );
  },
);

await t.test('a span processor that throws does not hang a statement', async (t) => {
  await withTenant('acme', async ({ em }) => {
    await em.count(Item);
    onEnd = () => {
      if (!pgSpans(/as survived/)[0]?.ended) return;
      onEnd = () => {};
      throw new Error('The exporter is broken.');
    };
    t.same(await em.execute('select 1 as survived'), [{ survived: 1 }]);
  });
});

for (const [option, mode] of [
  ['enhancedDatabaseReporting', 'schema'],
  ['addSqlCommenterCommentToQueries', 'database'],
  ['enableTraceContextPropagation', 'shared'],
]) {
  await t.test(`with ${option}, tenants stay bound and a move's spans end`, async (t) => {
    instrumentation.setConfig({ [option]: true });
    t.teardown(() => instrumentation.setConfig({}));
    spans.length = 0;
    t.has(await move(app, 'acme', { mode }), { status: 'succeeded' });
    t.equal(await withTenant('acme', ({ em }) => em.count(Item)), 1);
    t.equal(await withTenant('globex', ({ em }) => em.count(Item)), 0);
    await allEnded();
    t.ok(pgSpans(/to stdout/).length > 0 && pgSpans(/from stdin/).length > 0);
    t.same(
      pgSpans(/^copy/).filter(({ status }) => status.code === SpanStatusCode.ERROR),
      [],
    );
  });
}

await t.test('so does that of a statement behind a pooler', { skip: !hasPgBouncer }, async (t) => {
  const db = await testDatabase(t);
  const { url } = await startPgBouncer(t, { ...db, poolSize: 10 });
  const config = { db, server: { url }, controlUrl: db.url };
  const older = await startApp(t, { ...config, modules: [shelves] });
  await older.register('acme');
  const up = 'create index concurrently by_note on items (note)';
  const migrations = [...shelves.migrations, { name: '002-index', transaction: false, up }];
  const newer = await startApp(t, { like: older, modules: [{ ...shelves, migrations }] });
  t.has(await migrate(newer), { status: 'succeeded' });
  t.match(pgSpans(/by_note/).at(-1), { ended: true, status: { code: SpanStatusCode.UNSET } });
});
