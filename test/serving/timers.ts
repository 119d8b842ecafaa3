/**
 * Watches the global `setTimeout` until the test ends, so that a test can fire a timer without
 * waiting for it. A timer is named by its delay. All other timers run as usual.
 */
export function watchTimers(t) {
  const { setTimeout, clearTimeout } = globalThis;
  const timers = new Map();
  t.capture(globalThis, 'setTimeout', (callback, ms, ...args) => {
    const run = () => {
      timers.delete(timer);
      callback(...args);
    };
    const timer = setTimeout(run, ms);
    timers.set(timer, { ms, run });
    return timer;
  });
  t.capture(globalThis, 'clearTimeout', (timer) => {
    timers.delete(timer);
    clearTimeout(timer);
  });
  return {
    /** Fires the pending timers with that delay, and returns how many there were. */
    fire(ms) {
      const due = [...timers].filter(([, entry]) => entry.ms === ms);
      for (const [timer, { run }] of due) {
        clearTimeout(timer);
        run();
      }
      return due.length;
    },
  };
}
