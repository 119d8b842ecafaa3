/** The upper bounds of the buckets. A last, extra bucket counts all longer durations. */
export const BUCKET_BOUNDS_MS = [
  0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000,
];

/** A histogram that costs a few comparisons and two additions per value. */
export class DurationHistogram {
  readonly buckets = new Float64Array(BUCKET_BOUNDS_MS.length + 1);
  sumMs = 0;

  get count(): number {
    return this.buckets.reduce((sum, count) => sum + count);
  }

  add(ms: number): void {
    let index = 0;
    while (index < BUCKET_BOUNDS_MS.length && ms > (BUCKET_BOUNDS_MS[index] as number)) index++;
    (this.buckets[index] as number)++;
    this.sumMs += ms;
  }
}
