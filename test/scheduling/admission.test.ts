import t from 'tap';
import { Admission } from '../../src/scheduling/admission.ts';
import { RateLimiter } from '../../src/scheduling/rate-limiter.ts';
import { fakeClock } from '../support/fake-clock.ts';

function setUp(options) {
  const clock = fakeClock();
  const admission = new Admission({
    resource: 'contexts',
    maxWaiting: 100,
    timeoutMs: 1000,
    clock,
    ...options,
  });
  const log = [];
  const enter = (tenant, more?) =>
    Promise.resolve(admission.enter({ tenant, ...more })).then(
      () => log.push(tenant),
      (error) => log.push(`${tenant} ${error.code ?? error.name}`),
    );
  return { clock, admission, log, enter };
}

t.test('tenants are let in by turns, however many each has waiting', async (t) => {
  const { clock, admission, log, enter } = setUp({ max: 1 });
  for (const tenant of 'aaaabbc') void enter(tenant);
  for (let n = 0; n < 7; n++) {
    await clock.advance(1);
    admission.leave({ tenant: log[n] });
  }
  t.equal(log.join(''), 'aabcaba');
});

t.test('a tenant at its own cap is busy, and only a full pool is exhausted', async (t) => {
  const { clock, log, enter } = setUp({ max: 2 });
  for (const tenant of 'aabc') void enter(tenant);
  await clock.advance(1000);
  t.same(log, ['a', 'b', 'a TENANT_BUSY', 'c POOL_EXHAUSTED']);
});

t.test("a tenant's line has a length, and in a full queue the longest line pays", async (t) => {
  const { clock, log, enter } = setUp({ max: 2, maxWaiting: 4 });
  for (const tenant of 'abaaabbc') void enter(tenant);
  await clock.advance(0);
  t.same(log, ['a', 'b', 'a TENANT_BUSY', 'a POOL_EXHAUSTED']);
});

t.test('a waiter who aborts leaves the queue', async (t) => {
  const { admission, log, enter } = setUp({ max: 1 });
  const controller = new AbortController();
  await enter('a');
  const waiting = enter('b', { signal: controller.signal });
  controller.abort();
  await waiting;
  admission.leave({ tenant: 'a' });
  t.same([log, admission.inside, admission.waiting], [['a', 'b 20'], 0, 0]);
});

t.test('a rate allows one second of requests at once, then says when to return', async (t) => {
  const clock = fakeClock();
  const rates = new RateLimiter(10, clock);
  for (let n = 0; n < 4; n++) rates.take('a', 4);
  t.throws(() => rates.take('a', 4), { code: 'TENANT_BUSY', retryAfterMs: 250 });
  t.doesNotThrow(() => rates.take('b', 4));
  await clock.advance(250);
  t.doesNotThrow(() => rates.take('a', 4));
});

const guest = { guest: true };

t.test("guests have half of a tenant's cap and line, beside its own", async (t) => {
  const { clock, admission, log, enter } = setUp({ max: 100 });
  const limits = { maxHeld: 4, maxWaiting: 2 };
  for (let n = 0; n < 4; n++) void enter('a', { ...limits, ...guest });
  await clock.advance(0);
  t.same(log.splice(0), ['a', 'a', 'a TENANT_BUSY']);
  for (let n = 0; n < 6; n++) void enter('a', limits);
  await clock.advance(0);
  t.same([log.splice(0), admission.waiting], [['a', 'a', 'a', 'a'], 3]);
  admission.leave({ tenant: 'a', ...guest });
  t.same([admission.inside, admission.waiting], [6, 2], 'a guest makes room for a guest');
});

t.test('the guests of all tenants together leave half of the pool', async (t) => {
  const { clock, log, enter } = setUp({ max: 4 });
  for (const tenant of 'abc') void enter(tenant, guest);
  for (const tenant of 'xy') void enter(tenant);
  await clock.advance(1000);
  t.same(log, ['a', 'b', 'x', 'y', 'c POOL_EXHAUSTED']);
});

t.test('guests and callers do not take places in the queue from each other', async (t) => {
  const { clock, admission, log, enter } = setUp({ max: 1, maxWaiting: 2 });
  void enter('x');
  for (const tenant of 'ab') void enter(tenant, guest);
  for (const tenant of 'ccd') void enter(tenant);
  void enter('e', guest);
  await clock.advance(0);
  t.same(log, ['x', 'b POOL_EXHAUSTED', 'c POOL_EXHAUSTED', 'e POOL_EXHAUSTED']);
  t.equal(admission.waiting, 3);
});
