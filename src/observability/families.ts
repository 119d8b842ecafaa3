import type { Metric } from 'prom-client';
import { BOUNDS_MS, type Durations } from './durations.ts';

export type Labels = Record<string, string | number>;
export type Series<T> = readonly (readonly [Labels, T])[];

interface Sample {
  metricName?: string;
  labels: Labels;
  value: number;
}

/** A registry needs only `get` of a metric. prom-client's own histogram cannot be given buckets. */
function family(type: string, name: string, help: string, read: () => Sample[]): Metric {
  return { name, get: () => ({ name, help, type, values: read() }) } as unknown as Metric;
}

const plain =
  (type: string) =>
  (name: string, help: string, read: () => number | Series<number>): Metric =>
    family(type, name, help, () => {
      const found = read();
      if (typeof found === 'number') return [{ labels: {}, value: found }];
      return found.map(([labels, value]) => ({ labels, value }));
    });

export const counter = plain('counter');
export const gauge = plain('gauge');

export function histogram(name: string, help: string, read: () => Series<Durations>): Metric {
  return family('histogram', name, help, () =>
    read().flatMap(([labels, { buckets, sumMs }]) => {
      let count = 0;
      const cumulative = Array.from(buckets, (inBucket, at) => {
        const bound = BOUNDS_MS[at];
        const le = bound === undefined ? '+Inf' : bound / 1000;
        return {
          metricName: `${name}_bucket`,
          labels: { ...labels, le },
          value: (count += inBucket),
        };
      });
      return [
        ...cumulative,
        { metricName: `${name}_sum`, labels, value: sumMs / 1000 },
        { metricName: `${name}_count`, labels, value: count },
      ];
    }),
  );
}
