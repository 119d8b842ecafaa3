import t from 'tap';
import { ContextPool } from '../../src/contexts/context-pool.ts';

const poolOfOne = (settings = {}) =>
  new ContextPool({ maxContexts: 1, maxWaiting: 9, acquireTimeoutMs: 60_000, ...settings });
const [a, b] = [{ tenant: 'a' }, { tenant: 'b' }];

/** Whether the promise is still pending once all queued callbacks have run. */
const isPending = (promise) =>
  Promise.race([promise.then(() => false), new Promise((resolve) => setImmediate(resolve, true))]);

t.test('a full pool queues callers up to maxWaiting, and refuses the rest', async (t) => {
  const pool = poolOfOne({ maxWaiting: 1 });
  const context = await pool.acquire(a);
  const second = pool.acquire(b);
  t.has(pool.stats, { leased: 1, waiting: 1 });
  await t.rejects(isPending(pool.acquire(b)), { code: 'POOL_EXHAUSTED' });
  pool.release(a, context);
  t.equal(await second, context);
});

t.test('a caller waits no longer than acquireTimeoutMs', async (t) => {
  const pool = poolOfOne({ acquireTimeoutMs: 1 });
  await pool.acquire(a);
  await t.rejects(pool.acquire(b), { code: 'POOL_EXHAUSTED' });
});

t.test('drain refuses other callers, and resolves when the last lease has ended', async (t) => {
  const pool = poolOfOne();
  const context = await pool.acquire(a);
  const waiting = pool.acquire(b);
  const drains = [pool.drain(), pool.drain()];
  const shuttingDown = { code: 'POOL_EXHAUSTED', message: /shutting down/ };
  await t.rejects(isPending(waiting), shuttingDown);
  await t.rejects(isPending(pool.acquire(b)), shuttingDown);
  t.same(await Promise.all(drains.map(isPending)), [true, true]);
  pool.release(a, context);
  t.same(await Promise.all(drains.map(isPending)), [false, false]);
  t.notOk(await isPending(pool.drain()), 'an idle pool is drained at once');
});
