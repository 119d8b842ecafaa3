import { setImmediate as settle } from 'node:timers/promises';

/** A `Clock` that moves only when told to. Promises settle between its timers. */
export function fakeClock() {
  let now = 0;
  const timers = new Set();
  return {
    now: () => now,
    after(ms, run) {
      const timer = { at: now + ms, run };
      timers.add(timer);
      return () => timers.delete(timer);
    },
    async advance(ms) {
      const until = now + ms;
      while (true) {
        await settle();
        const [next] = [...timers].filter(({ at }) => at <= until).sort((x, y) => x.at - y.at);
        if (!next) break;
        timers.delete(next);
        now = next.at;
        next.run();
      }
      now = until;
    },
  };
}
