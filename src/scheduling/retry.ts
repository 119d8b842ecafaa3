import { performance, sleep } from '../timers.ts';

const FIRST_DELAY_MS = 100;
const MAX_DELAY_MS = 2000;

export interface RetryOptions {
  /** A failure after this much time is thrown, and not retried. */
  forMs: number;
  /** Whether the error is worth another try. */
  when: (error: unknown) => boolean;
  signal?: AbortSignal | undefined;
}

/**
 * Runs `work` until it succeeds. The delay between tries doubles and is randomized, so that two
 * callers that conflict do not keep retrying at the same moment.
 */
export async function retry<T>(
  { forMs, when, signal }: RetryOptions,
  work: () => Promise<T>,
): Promise<T> {
  const deadline = performance.now() + forMs;
  let delayMs = FIRST_DELAY_MS;
  for (;;) {
    signal?.throwIfAborted();
    try {
      return await work();
    } catch (error) {
      if (!when(error) || performance.now() > deadline) throw error;
    }
    const jitter = 0.5 + Math.random();
    await sleep(delayMs * jitter, { signal });
    delayMs = Math.min(2 * delayMs, MAX_DELAY_MS);
  }
}
