import type { TableEntry } from '../../modules/adopts.ts';
import type { Relation } from '../../storage/adopt/read-relations.ts';
import type { ChosenTenancy } from './choose-tenancy.ts';
import { explainUndecided } from './explain-undecided.ts';
import { guessedColumn, isDecided, type Guess, type NullRows } from './guess.ts';
import { guessTables } from './guess-tables.ts';
import { isMigrationTable } from './known-tables.ts';

/** The guessed map of a schema, with the reasons. */
export interface GuessedMap {
  schema: string;
  tenants: { table: Relation; key: string; reason: string };
  /** The other tables and views, ordered by name. */
  tables: { table: Relation; guess: Guess }[];
  /** The tables with a tenant column that have an index which a policy would make useless. */
  search: string[];
}

/** What `leasehold adopt inspect --json` prints. */
export interface MapSummary {
  schema: string;
  tenants: { table: string; key: string };
  tables: Record<string, TableEntry>;
  undecided: string[];
}

/** Guesses each table's entry. `nullRows` is by table name, and a missing table counts as unknown. */
export function guessMap(
  tenancy: ChosenTenancy,
  nullRows: ReadonlyMap<string, NullRows>,
): GuessedMap {
  const guesses = guessTables(tenancy, ({ name }) => nullRows.get(name) ?? 'unknown');
  const guessFor = (table: Relation): Guess =>
    table.kind === 'table' && isMigrationTable(table.name)
      ? { entry: 'closed', reason: 'It belongs to a migration tool.' }
      : (guesses.get(table) ?? explainUndecided(tenancy, table, guesses));
  const searched = tenancy.listed.filter(
    (table) =>
      guessedColumn(guesses.get(table)) !== undefined &&
      table.indexes.some(({ blocked, name }) => blocked && !name.startsWith('leasehold_')),
  );
  return {
    schema: tenancy.schema,
    tenants: { table: tenancy.tenants, key: tenancy.key.name, reason: tenancy.reason },
    tables: tenancy.listed.map((table) => ({ table, guess: guessFor(table) })),
    search: searched.map(({ name }) => name),
  };
}

export function summarizeMap({ schema, tenants, tables }: GuessedMap): MapSummary {
  const entries = tables.flatMap(({ table, guess }): [string, TableEntry][] =>
    isDecided(guess) ? [[table.name, guess.entry]] : [],
  );
  return {
    schema,
    tenants: { table: tenants.table.name, key: tenants.key },
    tables: Object.fromEntries(entries),
    undecided: tables.filter(({ guess }) => !isDecided(guess)).map(({ table }) => table.name),
  };
}
