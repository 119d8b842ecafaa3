import type { ThroughEntry } from '../../modules/adopts.ts';
import { columnOf, primaryKeyOf, type Relation } from '../../storage/adopt/read-relations.ts';
import { guessedColumn, type Guess, type Guesses } from './guess.ts';
import { isMembershipLike, isPersonLike } from './known-tables.ts';
import { areRequired, keysOn, keysTo } from './table-keys.ts';
import type { Tenancy } from './tenancy.ts';
import { plainName, pointerNames } from '../../storage/adopt/words.ts';

/** A way in which a table with a tenant column may list a tenant's people. */
export interface Membership {
  table: Relation;
  /** Its columns that point at the person. */
  columns: string[];
  /** Whether the table has a name such as `memberships` or `account_users`. */
  hasMemberName: boolean;
  /** Whether a unique key allows one row for each tenant and person. */
  isUnique: boolean;
  /** Whether the column is named after the people, as `user_id` is and `invited_by` is not. */
  hasPointerName: boolean;
}

/** The most likely memberships of a table of people: one, or several if they are equally likely. */
export function membershipsOf(tenancy: Tenancy, people: Relation, guesses: Guesses): Membership[] {
  if (!isPersonLike(people.name)) return [];
  const found = tenancy.tables.flatMap((table) => {
    const tenantColumn = guessedColumn(guesses.get(table));
    if (table === people || tenantColumn === undefined) return [];
    const hasMemberName = isMembershipLike(table.name, tenancy.tenants.name, people.name);
    return pointersTo(people, table, hasMemberName).map((columns) => ({
      table,
      columns,
      hasMemberName,
      isUnique: hasUniqueKey(table, [tenantColumn, ...columns]),
      hasPointerName: isPointerName(people, columns),
    }));
  });
  const likely = found.filter(({ hasMemberName, isUnique }) => hasMemberName || isUnique);
  return prefer(prefer(prefer(likely, 'hasMemberName'), 'isUnique'), 'hasPointerName');
}

/** Guesses a `{ through }` entry from the result of {@link membershipsOf}. */
export function guessThrough(people: Relation, memberships: Membership[]): Guess | undefined {
  const [membership] = memberships;
  if (!membership) return undefined;
  const entryFor = ({ table, columns }: Membership): ThroughEntry =>
    keysTo(table, people).length === 1 ? { through: table.name } : { through: table.name, columns };
  if (memberships.length > 1) {
    return {
      likely: memberships.map(entryFor),
      reason: "It seems to hold people, but several keys could say who a tenant's members are.",
    };
  }
  const pointer = `${membership.table.name}.${membership.columns.join(', ')}`;
  return {
    entry: entryFor(membership),
    reason: `It seems to hold people who can belong to several tenants. A tenant reads those that ${pointer} points at. Add write: true to let it update them.`,
  };
}

/** The required foreign keys to the people. A membership table without any may go by a name. */
function pointersTo(people: Relation, table: Relation, hasMemberName: boolean): string[][] {
  const keys = keysTo(table, people).map(({ columns }) => columns);
  if (keys.length > 0 || !hasMemberName) return keys.filter((key) => areRequired(table, key));
  const [id, ...more] = primaryKeyOf(people) ?? [];
  if (id === undefined || more.length > 0) return [];
  const named = table.columns.filter(
    ({ name, required, type }) =>
      required &&
      type === columnOf(people, id)?.type &&
      isPointerName(people, [name]) &&
      keysOn(table, name).length === 0,
  );
  return named.map(({ name }) => [name]);
}

const isPointerName = (people: Relation, columns: string[]): boolean =>
  columns.some((name) => pointerNames(people.name, 'id').includes(plainName(name)));

function hasUniqueKey({ indexes }: Relation, columns: string[]): boolean {
  const wanted = new Set<string | null>(columns);
  return indexes.some(
    (index) =>
      index.unique &&
      index.columns.length === wanted.size &&
      index.columns.every((name) => wanted.has(name)),
  );
}

/** The memberships that have the trait, or all of them if none has it. */
function prefer(memberships: Membership[], trait: keyof Membership): Membership[] {
  const preferred = memberships.filter((membership) => membership[trait]);
  return preferred.length > 0 ? preferred : memberships;
}
