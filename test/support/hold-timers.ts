import { timerSource } from '../../src/timers.ts';
import { eventually } from './eventually.ts';

/**
 * Until the test ends, a timer of Leasehold's with this exact delay runs only when the test fires
 * it. That lets a test on real sockets reach a timeout at a moment of its choice, without waiting.
 */
export function holdTimers(t, delayMs) {
  const { start } = timerSource;
  const held = new Set();
  timerSource.start = (run, ms) => {
    if (ms !== delayMs) return start(run, ms);
    const timer = {
      run,
      unref: () => timer,
      refresh: () => timer,
      close: () => held.delete(timer),
    };
    held.add(timer);
    return timer;
  };
  t.teardown(() => void Object.assign(timerSource, { start }));
  return {
    count: () => held.size,
    /** Waits until such a timer is set, and runs the oldest. */
    async fire() {
      const timer = await eventually(() => [...held][0]);
      held.delete(timer);
      timer.run();
    },
  };
}
