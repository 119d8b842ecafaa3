// An application's test under fake timers, in a process of its own so that tap keeps real ones.
// Usage: fake-timers-host.ts <import|start|use> <database URL>. The fakes come before that step.
import assert from 'node:assert/strict';
import { mock } from 'node:test';

const [before, databaseUrl] = process.argv.slice(2);
const HOUR_MS = 3_600_000;

/** node:test's fakes, and those that @sinonjs/fake-timers adds to them. */
function installFakes() {
  mock.timers.enable({ now: Date.now() });
  performance.now = () => Date.now();
  const ticks = [];
  process.nextTick = (callback, ...args) => void ticks.push(() => callback(...args));
  process.nextTick.clock = {
    runMicrotasks() {
      while (ticks.length > 0) ticks.shift()();
    },
  };
}

if (before === 'import') installFakes();
const { createTestApp } = await import('../../src/testing/index.ts');
const { Item, shelves } = await import('../support/shelves.ts');
if (before === 'start') installFakes();
const app = await createTestApp({
  databaseUrl,
  modules: [shelves],
  limits: { idleTransactionMs: 20_000 },
  logLevel: 'warn',
});
if (before === 'use') installFakes();

try {
  const acme = await app.addTenant({ id: 'acme', mode: 'schema' });
  const created = await acme.inject({ method: 'POST', url: '/v1/items', body: { sku: 'cup' } });
  assert.equal(created.statusCode, 201);

  const work = ({ em }) =>
    em.transactional(async (em) => {
      // The clock jumps while a statement runs, a connection opens and the transaction is idle.
      const separately = { propagation: 'requires_new' };
      const running = Promise.all([
        em.execute('select pg_sleep(0.1)'),
        ...[1, 2, 3].map(() => em.transactional((em) => em.execute('select'), separately)),
      ]);
      for (let turn = 0; turn < 200; turn++) await mock.timers.tick(1000);
      await running;
      mock.timers.tick(HOUR_MS);
      em.create(Item, { sku: 'mug' });
    });
  await app.fastify.leasehold.withTenant('acme', work, { timeoutMs: 30_000 });
  assert.equal((await acme.inject('/v1/items')).json().length, 2);

  const stuck = app.fastify.leasehold.withTenant('acme', () => new Promise(() => {}), {
    timeoutMs: 50,
  });
  await assert.rejects(stuck, { code: 'TIMEOUT' }, 'limits still hold, in real time');
} finally {
  await app.close();
}
console.log('closed');
