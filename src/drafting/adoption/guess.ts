import type { TableEntry } from '../../modules/adopts.ts';
import type { Relation } from '../../storage/adopt/read-relations.ts';

/** An entry for the map, and the reason for it. */
export interface Decided {
  entry: TableEntry;
  reason: string;
}

/** Why a table has no entry, and the entries that are most likely to be right. */
export interface Undecided {
  likely: TableEntry[];
  reason: string;
}

export type Guess = Decided | Undecided;

/** Whether a nullable tenant column has rows with null. It is `unknown` if the query failed. */
export type NullRows = 'none' | 'some' | 'unknown';

/** The guesses so far. Each step of the guessing adds to them. */
export type Guesses = Map<Relation, Guess>;

export const isDecided = (guess: Guess | undefined): guess is Decided =>
  guess !== undefined && 'entry' in guess;

/** The tenant column, if the guess is a `{ column }` entry. */
export function guessedColumn(guess: Guess | undefined): string | undefined {
  if (!isDecided(guess) || typeof guess.entry !== 'object') return undefined;
  return 'column' in guess.entry ? guess.entry.column : undefined;
}
