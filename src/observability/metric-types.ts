import type { Metric } from 'prom-client';
import { BUCKET_BOUNDS_MS, type DurationHistogram } from './duration-histogram.ts';

export type Labels = Record<string, string | number>;
/** The values of one metric, each with its labels. */
export type Series<T> = readonly (readonly [Labels, T])[];

interface Sample {
  metricName?: string;
  labels: Labels;
  value: number;
}

/**
 * Creates a metric that calls `read` at each scrape. prom-client's own classes are not used,
 * because its histogram cannot be loaded with existing bucket counts. Its registry calls only
 * `get`.
 */
function createMetric(type: string, name: string, help: string, read: () => Sample[]): Metric {
  return { name, get: () => ({ name, help, type, values: read() }) } as unknown as Metric;
}

/** For the types that have one number per set of labels. */
const scalarMetric =
  (type: string) =>
  (name: string, help: string, read: () => number | Series<number>): Metric =>
    createMetric(type, name, help, () => {
      const found = read();
      if (typeof found === 'number') return [{ labels: {}, value: found }];
      return found.map(([labels, value]) => ({ labels, value }));
    });

export const counter = scalarMetric('counter');
export const gauge = scalarMetric('gauge');

/** Reports durations as Prometheus expects them: in seconds, and with cumulative buckets. */
export function histogram(
  name: string,
  help: string,
  read: () => Series<DurationHistogram>,
): Metric {
  return createMetric('histogram', name, help, () =>
    read().flatMap(([labels, { buckets, sumMs }]) => {
      let count = 0;
      const cumulative = Array.from(buckets, (inBucket, index) => {
        const bound = BUCKET_BOUNDS_MS[index];
        const le = bound === undefined ? '+Inf' : bound / 1000;
        count += inBucket;
        return { metricName: `${name}_bucket`, labels: { ...labels, le }, value: count };
      });
      return [
        ...cumulative,
        { metricName: `${name}_sum`, labels, value: sumMs / 1000 },
        { metricName: `${name}_count`, labels, value: count },
      ];
    }),
  );
}
