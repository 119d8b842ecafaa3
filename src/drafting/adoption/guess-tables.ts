import type { Relation } from '../../storage/adopt/read-relations.ts';
import { guessedColumn, isDecided, type Guesses, type NullRows } from './guess.ts';
import { guessColumn, tenantColumnsOf } from './guess-column.ts';
import { guessParents } from './guess-parents.ts';
import { guessThrough, membershipsOf, type Membership } from './guess-through.ts';
import type { Tenancy } from './tenancy.ts';
import { plainName } from '../../storage/adopt/words.ts';

/** Applies the rules for `column`, `through` and `parent`. A table that fits none gets no guess. */
export function guessTables(tenancy: Tenancy, nullRowsOf: (table: Relation) => NullRows): Guesses {
  const guesses: Guesses = new Map();
  for (const table of tenancy.tables) {
    const guess = guessColumn(tenancy, table, nullRowsOf(table));
    if (guess) guesses.set(table, guess);
  }
  const addThrough = (applies: (table: Relation, membership: Membership) => boolean): void => {
    for (const table of tenancy.tables) {
      if (isMembershipTable(table, guesses)) continue;
      const memberships = membershipsOf(tenancy, table, guesses);
      const guess = guessThrough(table, memberships);
      if (guess && memberships.some((each) => applies(table, each))) guesses.set(table, guess);
    }
  };
  // A shared user may point at a tenant too, such as the one last visited. That is not its owner.
  addThrough((table, { hasMemberName }) => {
    const [column] = tenantColumnsOf(tenancy, table);
    if (column && !column.required) return true;
    return hasMemberName && !(column && plainName(column.name) === tenancy.usualName);
  });
  guessParents(tenancy, guesses);
  // A unique key alone is weaker evidence than a chain of required keys, so it comes last.
  addThrough((table) => !guesses.has(table));
  return guesses;
}

/** Whether another table's `through` entry relies on this table's tenant column. */
function isMembershipTable(table: Relation, guesses: Guesses): boolean {
  if (guessedColumn(guesses.get(table)) === undefined) return false;
  return [...guesses.values()]
    .filter(isDecided)
    .some(
      ({ entry }) =>
        typeof entry === 'object' && 'through' in entry && entry.through === table.name,
    );
}
