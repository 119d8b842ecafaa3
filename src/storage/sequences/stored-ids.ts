import type { Query } from '../../postgres/query.ts';
import { lastBeforeReserve, type Sequence } from './describe-sequences.ts';

/** A `numeric` column can also hold NaN and infinities. */
const FITS_A_BIGINT = `id between ${-(2n ** 63n)} and ${2n ** 63n - 1n}`;

/**
 * The extremes of the ids that a tenant has stored in a sequence's columns. An insert can name its
 * id, so they may be ahead of the sequence. All numbers are multiplied by the sequence's `sign`.
 */
export class StoredIds {
  readonly #sequence: Sequence;
  #highestBeforeReserve: bigint | undefined;
  #lowestInReserve: bigint | undefined;
  #highestInReserve: bigint | undefined;

  constructor(sequence: Sequence) {
    this.#sequence = sequence;
  }

  /** Takes in the column `id` that the SQL `select` returns. */
  async add(query: Query, select: string): Promise<void> {
    const { sign, end } = this.#sequence;
    const mark = lastBeforeReserve(this.#sequence);
    const [lowest, highest, atMost, above] =
      sign > 0n ? ['min', 'max', '<=', '>'] : ['max', 'min', '>=', '<'];
    // The sequence never gives an id past its end, so such an id cannot collide.
    const inReserve = `id ${above} ${sign * mark} and id ${atMost} ${sign * end}`;
    const extreme = (aggregate: string, condition: string): string =>
      `(select trunc(${aggregate}(id)::numeric)::text from (${select}) ids
        where ${condition} and ${FITS_A_BIGINT})`;
    const [row] = await query<{ found: (string | null)[] }>(`select array[
      ${extreme(highest, `id ${atMost} ${sign * mark}`)},
      ${extreme(lowest, inReserve)}, ${extreme(highest, inReserve)}] as found`);
    const [before, first, last] = (row?.found ?? []).map((id) =>
      id === null ? undefined : sign * BigInt(id),
    );
    if (before !== undefined)
      this.#highestBeforeReserve = larger(before, this.#highestBeforeReserve);
    if (first !== undefined && first < (this.#lowestInReserve ?? end + 1n))
      this.#lowestInReserve = first;
    if (last !== undefined) this.#highestInReserve = larger(last, this.#highestInReserve);
  }

  /**
   * The number that a sequence at `reached` must get to, so that it gives none of the ids again.
   * Ids in the reserve are passed only if that leaves as many free numbers as stopping before them
   * would. Otherwise one row with an id such as 2147483647 would use the sequence up.
   */
  passedFrom(reached: bigint): bigint {
    const position = larger(reached, this.#highestBeforeReserve);
    const [first, last] = [this.#lowestInReserve, this.#highestInReserve];
    if (first === undefined || last === undefined || last <= position) return position;
    const freeBefore = (first > position ? first : last) - position - 1n;
    return freeBefore <= this.#sequence.end - last ? last : position;
  }
}

export const larger = (one: bigint, other = one): bigint => (other > one ? other : one);
