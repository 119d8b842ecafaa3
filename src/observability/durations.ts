/** The upper bounds of the buckets. One more bucket holds the rest. */
export const BOUNDS_MS = [
  0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000,
];

/** A histogram that costs a few comparisons and two additions per value. */
export class Durations {
  readonly buckets = new Float64Array(BOUNDS_MS.length + 1);
  sumMs = 0;

  get count(): number {
    return this.buckets.reduce((sum, count) => sum + count);
  }

  add(ms: number): void {
    let at = 0;
    while (at < BOUNDS_MS.length && ms > (BOUNDS_MS[at] as number)) at++;
    (this.buckets[at] as number)++;
    this.sumMs += ms;
  }
}
