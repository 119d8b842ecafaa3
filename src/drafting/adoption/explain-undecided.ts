import type { TableEntry } from '../../modules/adopts.ts';
import { primaryKeyOf, type Relation } from '../../storage/adopt/read-relations.ts';
import { guessedColumn, isDecided, type Guesses, type Undecided } from './guess.ts';
import { parentEntry } from './guess-parents.ts';
import { isPersonLike } from './known-tables.ts';
import { areRequired, keysOn, keysTo } from './table-keys.ts';
import { pointsAtTenants, type Tenancy } from './tenancy.ts';
import { plainName, pointerNames } from '../../storage/adopt/words.ts';

/** One reason why a table might belong to tenants, and the entry that would follow from it. */
interface Clue {
  text: string;
  entry?: TableEntry;
}

/** Says why no rule gave the relation an entry, and which entries are likely. */
export function explainUndecided(tenancy: Tenancy, table: Relation, guesses: Guesses): Undecided {
  if (table.kind === 'view') {
    const reason = "It is a view. As 'view' it shows only what the entries of its tables allow.";
    return { likely: ['view', 'closed'], reason };
  }
  if (table.kind !== 'table') {
    const reason = `It is a ${table.kind}, which row-level security cannot protect.`;
    return { likely: ['closed'], reason };
  }
  const clues = [
    ...columnClues(tenancy, table),
    ...keyClues(tenancy, table, guesses),
    ...nameClues(tenancy, table, guesses),
    ...peopleClues(tenancy, table, guesses),
  ];
  if (clues.length === 0) {
    const reason = "No key leads to a tenant. Use 'global' only if every tenant may read all rows.";
    return { likely: ['global', 'closed'], reason };
  }
  return {
    likely: [...clues.flatMap(({ entry }) => entry ?? []), 'closed'],
    reason: clues.map(({ text }) => text).join(' '),
  };
}

function columnClues(tenancy: Tenancy, table: Relation): Clue[] {
  return table.columns.flatMap((column): Clue[] => {
    const { name, type, required } = column;
    const isPointer = pointsAtTenants(tenancy, table, column);
    if (isPointer && !required) {
      const text = `${name} points at ${tenancy.tenants.name}, but allows null and is not the usual tenant column.`;
      return [{ text, entry: { column: name } }];
    }
    const isUsual = plainName(name) === tenancy.usualName && keysOn(table, name).length === 0;
    if (!isPointer && !isUsual) return [];
    return [{ text: `${name} (${type}) cannot keep the tenants' keys apart.` }];
  });
}

function keyClues({ tables }: Tenancy, table: Relation, guesses: Guesses): Clue[] {
  return table.foreignKeys.flatMap((key): Clue[] => {
    const parent = tables.find(({ oid }) => oid === key.target);
    if (!parent || parent === table) return [];
    const points = `${key.columns.join(' + ')} points at ${parent.name}`;
    const guess = guesses.get(parent);
    const entry = parentEntry(table, parent, key);
    const required = areRequired(table, key.columns);
    if (!isDecided(guess))
      return required ? [{ text: `${points}, which is undecided.`, entry }] : [];
    if (typeof guess.entry === 'object' && 'through' in guess.entry)
      return [{ text: `${points}, whose rows several tenants can share.` }];
    return [{ text: `${points}, but allows null. No tenant would see a row with null.`, entry }];
  });
}

/** Columns without a foreign key that are named after a table with an entry, such as `task_id`. */
function nameClues({ tables }: Tenancy, table: Relation, guesses: Guesses): Clue[] {
  const loose = table.columns.filter(
    ({ name }) => /id$/i.test(name) && keysOn(table, name).length === 0,
  );
  const parents = tables.filter((each) => isDecided(guesses.get(each)) && primaryKeyOf(each));
  return parents.flatMap((parent): Clue[] => {
    const names = pointerNames(parent.name, 'id');
    const column = loose.find(({ name }) => names.includes(plainName(name)));
    if (!column) return [];
    const text = `${column.name} may point at ${parent.name}, but has no foreign key.`;
    if (isPersonLike(parent.name)) return [{ text }];
    return [{ text, entry: { parent: parent.name, columns: [column.name] } }];
  });
}

function peopleClues({ tables }: Tenancy, table: Relation, guesses: Guesses): Clue[] {
  if (!isPersonLike(table.name)) return [];
  const text = 'It seems to hold people, but no table seems to list the members of a tenant.';
  const through = tables.find(
    (each) => guessedColumn(guesses.get(each)) !== undefined && keysTo(each, table).length === 1,
  );
  return [{ text, entry: through && { through: through.name } }];
}
