import { clearTimeout, performance, setTimeout } from '../timers.ts';

/** The time source of the schedulers. Their tests pass a fake one. */
export interface Clock {
  now(): number;
  /** Returns a function that cancels the call. */
  after(ms: number, run: () => void): () => void;
}

export const systemClock: Clock = {
  now: () => performance.now(),
  after(ms, run) {
    const timer = setTimeout(run, ms);
    return () => clearTimeout(timer);
  },
};
