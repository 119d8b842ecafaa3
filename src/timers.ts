import { performance as nodePerformance } from 'node:perf_hooks';
import timers from 'node:timers';
import { scheduler } from 'node:timers/promises';

/*
 * Node's real timers and clock. An application's tests may replace the global ones with fakes,
 * which stand still or jump, while PostgreSQL goes on in real time. So all of Leasehold's waits and
 * limits use these, and lint refuses the globals. Dates, such as a token's expiry, follow `Date`.
 */

/** Fake timers replace `performance.now` and `scheduler.wait`, but not their classes' methods. */
const { now } = Object.getPrototypeOf(nodePerformance) as { now: (this: unknown) => number };
const { wait } = Object.getPrototypeOf(scheduler) as {
  wait: (this: unknown, ms: number, options: SleepOptions) => Promise<void>;
};

export const performance = { now: now.bind(nodePerformance) };

export interface Timer {
  /** Lets the process exit although the timer is set. */
  unref(): this;
  /** Starts the delay again, also after the timer has fired. */
  refresh(): this;
  close(): unknown;
}

interface SleepOptions {
  signal?: AbortSignal | undefined;
  ref?: boolean;
}

/** Resolves after `ms`, or rejects with an `AbortError` when the signal aborts. */
export const sleep = (ms: number, options: SleepOptions = {}): Promise<void> =>
  wait.call(scheduler, ms, options);

/** A slower timer, for when `setTimeout` was a fake already before this file was loaded. */
class SleepingTimer implements Timer {
  readonly #callback: () => void;
  readonly #ms: number;
  #ref = true;
  #closed = false;
  #waiting: AbortController | undefined;

  constructor(callback: () => void, ms: number) {
    this.#callback = callback;
    this.#ms = ms;
    this.refresh();
  }

  unref(): this {
    this.#ref = false;
    return this.refresh();
  }

  refresh(): this {
    if (this.#closed) return this;
    this.#waiting?.abort();
    this.#waiting = new AbortController();
    const { signal } = this.#waiting;
    sleep(this.#ms, { signal, ref: this.#ref }).then(
      () => signal.aborted || this.#callback(),
      () => {},
    );
    return this;
  }

  close(): void {
    this.#closed = true;
    this.#waiting?.abort();
  }
}

/** Whether a call of `start` gives the event loop something to wait for, which a fake does not. */
function isReal<T>(start: (callback: () => void) => T, stop: (started: T) => void): boolean {
  const before = process.getActiveResourcesInfo().length;
  const started = start(() => {});
  const real = process.getActiveResourcesInfo().length > before;
  stop(started);
  return real;
}

/** What starts a timer. Leasehold's own tests replace it, to fire a timer when they choose. */
export const timerSource: { start: (callback: () => void, ms: number) => Timer } = {
  start: isReal<NodeJS.Timeout>(timers.setTimeout, timers.clearTimeout)
    ? timers.setTimeout
    : (callback, ms) => new SleepingTimer(callback, ms),
};

export const setImmediate: (callback: () => void) => unknown = isReal<NodeJS.Immediate>(
  timers.setImmediate,
  timers.clearImmediate,
)
  ? timers.setImmediate
  : (callback) => scheduler.yield().then(callback);

export function setTimeout<Args extends unknown[]>(
  callback: (...args: Args) => void,
  ms: number,
  ...args: Args
): Timer {
  return timerSource.start(args.length > 0 ? () => callback(...args) : callback, ms);
}

export function setInterval<Args extends unknown[]>(
  callback: (...args: Args) => void,
  ms: number,
  ...args: Args
): Timer {
  const timer = setTimeout(() => {
    timer.refresh();
    callback(...args);
  }, ms);
  return timer;
}

export const clearTimeout = (timer: Timer | undefined): void => void timer?.close();

export const clearInterval = clearTimeout;
