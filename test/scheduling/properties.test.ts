import assert from 'node:assert/strict';
import * as fc from 'fast-check';
import t from 'tap';
import { Admission } from '../../src/scheduling/admission.ts';
import { fakeServer } from '../support/fake-server.ts';

const DATABASES = ['d0', 'd1', 'd2', 'd3'];
const pick = fc.nat(1000);
const step = fc.oneof(
  {
    weight: 6,
    arbitrary: fc.tuple(
      fc.constant('acquire'),
      fc.nat(4),
      fc.nat(3),
      fc.constantFrom(1, 0.5, 0.25),
    ),
  },
  { weight: 3, arbitrary: fc.tuple(fc.constant('release'), pick, fc.boolean()) },
  { weight: 3, arbitrary: fc.tuple(fc.constant('wait'), fc.nat(150)) },
  fc.tuple(fc.constantFrom('abort', 'kill', 'toggle'), pick),
);
const scenario = [fc.integer({ min: 1, max: 5 }), fc.array(step, { minLength: 20, maxLength: 80 })];
const run = { seed: 20261221, numRuns: 120 };

/** Plays random steps against a scheduler, checking its caps and, at the end, its books. */
async function play(server, max, steps, acquire) {
  const loans = [];
  const waiting = new Set();
  const refusals = [];
  const faults = [];
  const capOf = (tenant) => (tenant === 't0' ? 1 : Math.ceil(max / 2));
  const at = (items, index) => [...items][index % [...items].length];
  const release = (loan, reusable) => loans.splice(loans.indexOf(loan), 1)[0].release(reusable);
  const actions = {
    acquire(index, database, part) {
      const tenant = `t${index}`;
      const controller = new AbortController();
      const requester = { tenant, maxHeld: index === 0 ? 1 : undefined, signal: controller.signal };
      const served = (loan) => {
        loans.push({ ...loan, tenant, part });
        if (new Set(loans.map((l) => l.connection ?? l)).size > max)
          faults.push('more loans than the maximum');
        if (loans.filter((l) => l.tenant === tenant).length > capOf(tenant))
          faults.push('past a cap');
        if (!loan.connection) return;
        if (loan.connection.database !== DATABASES[database]) faults.push('the wrong database');
        const parts = loans.filter((l) => l.connection === loan.connection).map((l) => l.part);
        if (parts.reduce((sum, each) => sum + each) > 1) faults.push('lent past its whole');
      };
      waiting.add(controller);
      acquire(DATABASES[database], requester, part)
        .then(served, (error) => refusals.push(error.message))
        .finally(() => waiting.delete(controller));
    },
    release: (index, reusable) => loans.length && release(at(loans, index), reusable),
    wait: (ms) => server.clock.advance(ms),
    abort: (index) => at(waiting, index)?.abort(new Error('aborted')),
    kill: (index) => at(server.live, index)?.lost(),
    toggle: (index) =>
      server.broken.delete(at(DATABASES, index)) || server.broken.add(at(DATABASES, index)),
  };
  for (const [action, ...args] of steps) {
    await actions[action](...args);
    await server.clock.advance(0);
  }
  // With loans coming back, everybody must be served long before the deadline.
  server.broken.clear();
  for (let round = 0; waiting.size + loans.length > 0; round++) {
    assert.ok(round < 1000, 'a waiter starves');
    for (const loan of [...loans]) release(loan, true);
    await server.clock.advance(25);
  }
  assert.deepEqual(faults, []);
  assert.deepEqual(
    refusals.filter((reason) => reason !== 'aborted' && reason !== 'refused'),
    [],
  );
}

t.test('the budget holds its caps, starves nobody and loses no slot', (t) =>
  t.resolves(
    fc.assert(
      fc.asyncProperty(...scenario, async (max, steps) => {
        const server = fakeServer({ max, timeoutMs: 60_000, maxLifetimeMs: 700 });
        await play(server, max, steps, server.acquire);
        await server.clock.advance(3000);
        assert.ok(server.peak <= max, 'the server saw more than the budget');
        const { open, idle, waiting } = server.budget.stats;
        assert.deepEqual([open, idle, waiting, server.count], [0, 0, 0, 0]);
      }),
      run,
    ),
  ),
);

t.test('admission holds its caps, starves nobody and loses no slot', (t) =>
  t.resolves(
    fc.assert(
      fc.asyncProperty(...scenario, async (max, steps) => {
        const server = fakeServer();
        const { clock } = server;
        const admission = new Admission({
          resource: 'contexts',
          max,
          maxWaiting: 999,
          timeoutMs: 60_000,
          clock,
        });
        await play(server, max, steps, async (_, requester) => {
          await admission.enter(requester);
          return { release: () => admission.leave(requester) };
        });
        assert.deepEqual([admission.inside, admission.waiting], [0, 0]);
      }),
      run,
    ),
  ),
);
