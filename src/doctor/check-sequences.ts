import { isLockTimeout, NO_SUCH_TABLE, sqlStateOf } from '../postgres/database-errors.ts';
import type { Query } from '../postgres/query.ts';
import { describeSequences, type Sequence } from '../storage/sequences/describe-sequences.ts';
import {
  reachedBy,
  readPositions,
  type SequencePosition,
} from '../storage/sequences/sequence-positions.ts';
import type { Advice } from './report.ts';

const NOTED_FROM_PERCENT = 80n;
const LOCK_WAIT_MS = 1000;
const NO_SUCH_SCHEMA = '3F000';

/** Describes the schema's sequences that are running out of numbers. */
export async function checkSequences(query: Query, schema: string): Promise<Advice[]> {
  const sequences = (await describeSequences(query, schema)).filter(({ cycles }) => !cycles);
  if (sequences.length === 0) return [];
  return (await readBriefly(query, sequences)).flatMap((position, index) => {
    const sequence = sequences[index] as Sequence;
    const { sql, sign, start, end } = sequence;
    const reached = reachedBy(sequence, position);
    if (100n * (reached - start) < NOTED_FROM_PERCENT * (end - start)) return [];
    return {
      problem: `The sequence ${sql} is at ${sign * reached}, and inserts fail after ${sign * end}.`,
      remedy: 'Widen the sequence and its column in a migration.',
    };
  });
}

/**
 * Doctor has one transaction for all placements of a database, so the locks are freed at once.
 * Gives no positions if a migration or a purge is changing the sequences.
 */
async function readBriefly(query: Query, sequences: Sequence[]): Promise<SequencePosition[]> {
  await query(`savepoint positions; set local lock_timeout = ${LOCK_WAIT_MS}`);
  const positions = await readPositions(query, sequences).catch((error: unknown) => {
    const isGone = [NO_SUCH_TABLE, NO_SUCH_SCHEMA].includes(sqlStateOf(error) ?? '');
    if (!isGone && !isLockTimeout(error)) throw error;
    return [];
  });
  await query('rollback to positions; release positions');
  return positions;
}
