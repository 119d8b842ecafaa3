/**
 * Runs `work` on the items in order, at most `concurrency` at a time. After a failure it starts no
 * more items. It throws only when the running ones have settled, so no work continues after it has
 * returned.
 */
export async function inParallel<T>(
  items: Iterable<T> | AsyncIterable<T>,
  concurrency: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  // All loops read from one generator. A loop that throws closes it, which ends the other loops.
  const queue = (async function* () {
    yield* items;
  })();
  const loop = async (): Promise<void> => {
    for await (const item of queue) await work(item);
  };
  const results = await Promise.allSettled(Array.from({ length: concurrency }, loop));
  for (const result of results) {
    if (result.status === 'rejected') throw result.reason;
  }
}
