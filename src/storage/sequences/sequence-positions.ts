import type { Query } from '../../postgres/query.ts';
import type { Sequence } from './describe-sequences.ts';

/** How far a sequence has got. Archives store this. */
export interface SequencePosition {
  name: string;
  /** The column that owns the sequence, as `table.column`. */
  ownedBy: string | null;
  /** In decimal. It includes the numbers that sessions have cached. */
  lastValue: string;
  /** If false, `lastValue` has not been given out yet. */
  isCalled: boolean;
}

/** Reads the present positions, whatever the snapshot. The results are in the order of `sequences`. */
export async function readPositions(
  query: Query,
  sequences: readonly Sequence[],
): Promise<SequencePosition[]> {
  if (sequences.length === 0) return [];
  const selects = sequences.map(
    ({ sql }, n) => `select ${n} as n, last_value::text, is_called from ${sql}`,
  );
  const rows = await query<{ n: number; last_value: string; is_called: boolean }>(
    `${selects.join(' union all ')} order by n`,
  );
  return rows.map(({ n, last_value, is_called }) => {
    const { name, ownedBy } = sequences[n] as Sequence;
    return { name, ownedBy, lastValue: last_value, isCalled: is_called };
  });
}

/** The number, multiplied by the sequence's `sign`, that lies one step before its next. */
export const reachedBy = (
  { sign, step }: Sequence,
  { lastValue, isCalled }: SequencePosition,
): bigint => sign * BigInt(lastValue) - (isCalled ? 0n : step);
