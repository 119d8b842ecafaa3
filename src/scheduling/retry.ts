import { setTimeout as sleep } from 'node:timers/promises';

export interface RetryOptions {
  forMs: number;
  when: (error: unknown) => boolean;
  signal?: AbortSignal | undefined;
}

/** Rests for a random time between tries, so that two who were in each other's way drift apart. */
export async function retry<T>(
  { forMs, when, signal }: RetryOptions,
  work: () => Promise<T>,
): Promise<T> {
  const deadline = performance.now() + forMs;
  for (let restMs = 100; ; restMs = Math.min(2 * restMs, 2000)) {
    signal?.throwIfAborted();
    try {
      return await work();
    } catch (error) {
      if (!when(error) || performance.now() > deadline) throw error;
    }
    await sleep(restMs * (0.5 + Math.random()), undefined, { signal });
  }
}
