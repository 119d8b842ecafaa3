/**
 * Runs `work` on the items in order, that many at once. After a failure it starts no more, and
 * throws once the rest has settled, so that nothing is left running behind the caller.
 */
export async function inParallel<T>(
  items: Iterable<T> | AsyncIterable<T>,
  concurrency: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  // A generator closes when one loop leaves it, which ends the other loops too.
  const queue = (async function* () {
    yield* items;
  })();
  const loop = async (): Promise<void> => {
    for await (const item of queue) await work(item);
  };
  for (const end of await Promise.allSettled(Array.from({ length: concurrency }, loop))) {
    if (end.status === 'rejected') throw end.reason;
  }
}
