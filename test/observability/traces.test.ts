import { context, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import t from 'tap';
import { eventually, startApp } from '../support/app.ts';
import { shelves } from '../support/shelves.ts';

const tracer = trace.getTracer('host');
const hostSpans = [];
const { register, withTenant, runtime, listen, issuer } = await startApp(t, {
  modules: [shelves],
  extend(app) {
    app.addHook('onRequest', (_request, _reply, done) =>
      tracer.startActiveSpan('host', (span) => {
        hostSpans.push(span);
        done();
      }),
    );
  },
});
await register('acme');

// The provider is registered after Leasehold has served a lease, as an application may do.
await withTenant('acme', ({ em }) => em.execute('select 1'));
const exporter = new InMemorySpanExporter();
context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
trace.setGlobalTracerProvider(
  new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }),
);
t.beforeEach(() => exporter.reset());

const finished = (name) => exporter.getFinishedSpans().filter((span) => span.name === name);
const leaseSpans = (count) =>
  eventually(() => finished('leasehold.lease').length === count && finished('leasehold.lease'));
const msOf = ({ duration: [seconds, nanoseconds] }) => seconds * 1e3 + nanoseconds / 1e6;

await t.test("a lease is a span under the host's, and its statements have no values", async (t) => {
  await fetch(`${await listen()}/v1/items`, {
    method: 'POST',
    headers: {
      authorization: `Bearer ${await issuer.token('acme')}`,
      'content-type': 'application/json',
    },
    body: JSON.stringify({ sku: 'a-private-value' }),
  });
  const [lease] = await leaseSpans(1);
  const statements = finished('leasehold.statement');
  t.equal(lease.parentSpanContext.spanId, hostSpans.at(-1).spanContext().spanId);
  t.has(lease.attributes, {
    'leasehold.tenant': 'acme',
    'leasehold.purpose': 'POST /v1/items',
    'leasehold.statements': statements.length,
  });
  const insert = statements.find(({ attributes }) => /insert/.test(attributes['db.query.text']));
  t.equal(insert.parentSpanContext.spanId, lease.spanContext().spanId);
  t.notMatch(JSON.stringify(statements.map(({ attributes }) => attributes)), /a-private-value/);
});

for (const [resource, limits, waiting] of [
  ['context', { maxContexts: 1 }, () => runtime.leases.stats.waiting],
  ['connection', { maxConnections: 1 }, () => runtime.servers.stats.main.waiting],
]) {
  await t.test(`a span covers and states its wait for a ${resource}`, async (t) => {
    await register(resource, { limits });
    exporter.reset();
    const holding = Promise.withResolvers();
    const holder = withTenant(resource, ({ em }) =>
      em.transactional(async (em) => {
        await em.execute('select 1');
        holding.resolve();
        await eventually(waiting);
        await em.execute('select pg_sleep(0.05)');
      }),
    );
    await holding.promise;
    const host = await tracer.startActiveSpan('waiter', async (span) => {
      await withTenant(resource, ({ em }) => em.execute('select 2'));
      return span.spanContext();
    });
    await holder;
    const waiter = (await leaseSpans(2)).find(
      (span) => span.parentSpanContext?.spanId === host.spanId,
    );
    const waitedMs = waiter.attributes[`leasehold.${resource}_wait_ms`];
    t.ok(waitedMs >= 50 && msOf(waiter) >= waitedMs, `${waitedMs} of ${msOf(waiter)} ms`);
  });
}

await t.test('a caller that gets no lease leaves a failed span with the code', async (t) => {
  await register('tight', { limits: { maxContexts: 1, maxWaiting: 0 } });
  exporter.reset();
  await t.rejects(
    withTenant('tight', () => withTenant('tight', () => {})),
    { code: 'TENANT_BUSY' },
  );
  t.match((await leaseSpans(2))[0], {
    status: { code: SpanStatusCode.ERROR },
    attributes: { 'leasehold.tenant': 'tight', 'error.type': 'TENANT_BUSY' },
  });
});

await t.test('a span processor that throws harms no lease', async (t) => {
  for (const hook of ['onStart', 'onEnd']) {
    const processor = { onStart() {}, onEnd() {}, [hook]: () => JSON.parse('broken') };
    trace.disable();
    trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [processor] }));
    t.same(await withTenant('acme', ({ em }) => em.execute('select 1 as n')), [{ n: 1 }]);
    t.equal(runtime.leases.stats.leased, 0);
  }
});
