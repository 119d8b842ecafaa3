import { LeaseholdError } from '../../errors.ts';
import { lastBeforeReserve, type Sequence } from '../sequences/describe-sequences.ts';
import { raiseSequence, type Raise } from '../sequences/raise-sequence.ts';
import {
  reachedBy,
  readPositions,
  type SequencePosition,
} from '../sequences/sequence-positions.ts';
import { larger, StoredIds } from '../sequences/stored-ids.ts';
import { beginWithResidentLock } from './begin-with-resident-lock.ts';
import type { CopySession } from './copy-session.ts';
import { fromTenantRows, type Column, type Table } from './tables.ts';

/**
 * The sequences of a placement that receives a tenant's rows. Each must get past the position that
 * it had in the source, so that the ids of deleted rows are not given again, and past the stored
 * ids. Keys lead with the tenant, so other tenants may have the same ids.
 */
export class TargetSequences {
  readonly #target: CopySession;
  readonly #move: string | null;
  readonly #stored: Map<Sequence, StoredIds>;

  /** `move` is the attempt that the resident must belong to, if this is part of a move. */
  constructor(target: CopySession, move: string | null) {
    this.#target = target;
    this.#move = move;
    this.#stored = new Map(target.sequences.map((sequence) => [sequence, new StoredIds(sequence)]));
  }

  /**
   * Notes the ids in those tables. `selectIds` gives SQL for a column's values, named `id`. By
   * default it reads all of the tenant's rows, which takes long where the column has no index.
   */
  async noteIds(
    tables: readonly Table[],
    selectIds = (table: Table, { sql }: Column): string =>
      `select t.${sql} as id ${fromTenantRows(this.#target, table)}`,
  ): Promise<void> {
    for (const [sequence, stored] of this.#stored) {
      // Such a sequence is meant to repeat its numbers.
      if (sequence.cycles) continue;
      for (const fed of sequence.columns) {
        const table = tables.find(({ name }) => name === fed.table);
        const column = table?.columns.find(({ name }) => name === fed.column);
        if (table && column) await stored.add(this.#target.query, selectIds(table, column));
      }
    }
  }

  /** Throws if `raise` would refuse those positions. */
  async check(origins: readonly SequencePosition[]): Promise<void> {
    await this.#plan(origins);
  }

  /**
   * Raises each sequence past its position among `origins` and past the noted ids. If one has too
   * few numbers for that, it throws and raises none. No transaction may be open.
   */
  async raise(origins: readonly SequencePosition[]): Promise<void> {
    const target = this.#target;
    if (target.sequences.length === 0) return;
    for (const raise of await this.#plan(origins)) await raiseSequence(target.client, raise);
    // A crash may undo draws that no commit has flushed yet, also those of other tenants that we
    // rely on. Locking the row writes to the WAL, so this commit flushes them.
    await beginWithResidentLock(target, this.#move);
    await target.client.query('commit');
  }

  async #plan(origins: readonly SequencePosition[]): Promise<Raise[]> {
    const { query, sequences } = this.#target;
    const positions = await readPositions(query, sequences);
    return [...this.#stored].flatMap(([sequence, stored], index) => {
      const { name, ownedBy, step, bound } = sequence;
      const reached = reachedBy(sequence, positions[index] as SequencePosition);
      const origin =
        origins.find((other) => other.name === name) ??
        origins.find((other) => ownedBy !== null && other.ownedBy === ownedBy);
      const needed = stored.passedFrom(larger(reached, origin && reachedBy(sequence, origin)));
      if (needed === reached) return [];
      // Whole steps, so that a sequence of odd numbers, say, stays one.
      const onAStep = reached + ((needed - reached + step - 1n) / step) * step;
      const goal = onAStep > bound ? larger(needed, bound) : onAStep;
      this.#checkRoom(sequence, goal);
      return { sequence, reached, goal };
    });
  }

  #checkRoom(sequence: Sequence, goal: bigint): void {
    const { name, sign, bound, end, cycles } = sequence;
    const problem = `The sequence ${name} would have to go to ${sign * goal} for this tenant`;
    if (goal > bound) {
      throw new LeaseholdError(
        'CONFLICT',
        `${problem}, and ends at ${sign * bound}. Widen it in a migration.`,
      );
    }
    if (this.#target.placement.mode === 'shared' && !cycles && goal > lastBeforeReserve(sequence)) {
      throw new LeaseholdError(
        'CONFLICT',
        `${problem}. Its ids end at ${sign * end}, so too few would be left for the tenants that ` +
          'share it. Choose the mode schema or database, or widen the sequence and its column in a migration.',
      );
    }
  }
}
