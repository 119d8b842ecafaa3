import { once } from 'node:events';
import { createServer } from 'node:http';
import t from 'tap';
import { ApiClient } from '../../../src/cli/load/api-client.ts';
import { ReplyChecker } from '../../../src/cli/load/reply-checker.ts';
import { sendLoad } from '../../../src/cli/load/send-load.ts';

const OPTIONS = { mode: 'shared', skew: 0, concurrency: 4, duration: 60, writes: 50 } as const;

/**
 * Starts a server and a load on it, with two tenants whose tokens are their SKU prefixes. The
 * handler gets a reply body that belongs to the asking tenant, and a function that ends the run.
 */
async function loadAgainst(t, handle, { requestTimeoutMs = undefined, ...options } = {}) {
  const controller = new AbortController();
  const seen = { connections: 0, requests: 0 };
  const server = createServer((request, response) => {
    const body = JSON.stringify({ sku: request.headers.authorization.slice('Bearer '.length) });
    const stop = () => controller.abort();
    handle({ request, response, body, count: ++seen.requests, stop, server });
  });
  server.on('connection', () => seen.connections++);
  t.teardown(() => server.close().closeAllConnections());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `http://127.0.0.1:${server.address().port}`;
  const tenants = ['run-0-', 'run-1-'].map((skuPrefix) => ({
    id: skuPrefix,
    api: new ApiClient(url, skuPrefix),
    skuPrefix,
    productIds: ['p'],
  }));
  const isolation = new ReplyChecker(tenants, 'run');
  const { signal } = controller;
  const run = { url, tenants, isolation, signal, onProgress() {}, requestTimeoutMs };
  const report = await sendLoad(run, { ...OPTIONS, ...options });
  return { report, seen, foreignReplies: isolation.foreignReplies };
}

t.test('each connection is reused, and unanswered requests at the end do not count', async (t) => {
  const { report, seen } = await loadAgainst(t, ({ response, body, count, stop }) => {
    if (count <= 100) response.end(body);
    if (count === 100 + OPTIONS.concurrency) stop();
  });
  t.equal(seen.connections, OPTIONS.concurrency);
  t.equal(report.requests, 100);
  t.equal(report.reads + report.writes, 100);
  t.same(report.errors, {});
});

t.test('latency runs to the end of the body', async (t) => {
  const slowBody = ({ response, body, count, stop }) => {
    if (count > 1) return stop();
    response.flushHeaders();
    setTimeout(() => response.end(body), 60);
  };
  const { report } = await loadAgainst(t, slowBody, { concurrency: 1 });
  t.ok(report.latencyMs.p50 >= 50, `${report.latencyMs.p50} ms`);
});

const FAULTS = {
  'never answers': ['TIMEOUT', () => {}],
  'stalls in the body': ['TIMEOUT', ({ response }) => response.write('{')],
  'resets the connection': ['ECONNRESET', ({ request }) => request.socket.resetAndDestroy()],
  'hangs up without a reply': ['ECONNRESET', ({ request }) => request.socket.end()],
  'hangs up in the body': [
    'ECONNRESET',
    ({ request, response }) => response.write('{', () => request.socket.end()),
  ],
};

for (const [fault, [code, fail]] of Object.entries(FAULTS)) {
  t.test(`a server that ${fault} causes one ${code}, and the load goes on`, async (t) => {
    const failFirst = (exchange) => {
      if (exchange.count === 1) fail(exchange);
      else if (exchange.count <= 21) exchange.response.end(exchange.body);
      else exchange.stop();
    };
    const options = { concurrency: 1, requestTimeoutMs: 1000 };
    const { report, seen, foreignReplies } = await loadAgainst(t, failFirst, options);
    t.same(report.errors, { [code]: 1 });
    t.equal(report.requests, 20);
    t.equal(seen.connections, 2);
    t.equal(foreignReplies, 0);
  });
}

t.test('a run ends on time when the server has gone', async (t) => {
  const shutDown = ({ server }) => server.close().closeAllConnections();
  const { report } = await loadAgainst(t, shutDown, { duration: 1 });
  t.ok(report.errors.ECONNREFUSED > 0);
  t.has(report, { requests: 0, requestsPerSecond: 0, latencyMs: { p50: 0, max: 0 } });
  t.ok(report.seconds >= 0.99 && report.seconds < 10, `${report.seconds} s`);
});
