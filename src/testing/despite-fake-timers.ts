import type { FastifyInstance } from 'fastify';
import { setImmediate, setInterval, type Timer } from '../timers.ts';

/*
 * Leasehold's own timers are always real. But Node's streams, Fastify and `inject` also wait for
 * `process.nextTick` and `setImmediate`, and would hang in a test that fakes those.
 */

const RUN_TICKS_EVERY_MS = 2;

/** The fake `nextTick` of @sinonjs/fake-timers, which Jest and Vitest use, names its clock. */
interface FakeNextTick {
  clock?: { runMicrotasks(): void };
}

/** Runs the callbacks that a fake `process.nextTick` has queued, until the timer is cleared. */
export function keepTicksRunning(): Timer {
  const runTicks = (): void =>
    (Reflect.get(process, 'nextTick') as FakeNextTick).clock?.runMicrotasks();
  return setInterval(runTicks, RUN_TICKS_EVERY_MS);
}

/** `inject` delivers a body from the global `setImmediate`. This has it use the real one. */
export function deliverInjectedBodies(fastify: FastifyInstance): void {
  fastify.addHook('onRequest', ({ raw }, _reply, done) => {
    const read = raw._read.bind(raw);
    raw._read = (size) => {
      const current: unknown = Reflect.get(globalThis, 'setImmediate');
      Reflect.set(globalThis, 'setImmediate', setImmediate);
      try {
        read(size);
      } finally {
        Reflect.set(globalThis, 'setImmediate', current);
      }
    };
    done();
  });
}
