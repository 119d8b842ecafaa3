import type { ParentEntry } from '../../modules/adopts.ts';
import type { ForeignKey, Relation } from '../../storage/adopt/read-relations.ts';
import { guessedColumn, type Decided, type Guesses } from './guess.ts';
import { areRequired, keysTo } from './table-keys.ts';
import type { Tenancy } from './tenancy.ts';
import { nounOf, singular, wordsOf } from '../../storage/adopt/words.ts';

interface Link {
  key: ForeignKey;
  parent: Relation;
}

/**
 * Adds a `{ parent }` entry for each table without a guess that a chain of required keys connects
 * to a tenant. It goes outwards one step at a time, so each chain is the shortest, and has no cycle.
 */
export function guessParents({ tenants, tables }: Tenancy, guesses: Guesses): void {
  const withColumn = tables.filter((table) => guessedColumn(guesses.get(table)) !== undefined);
  let parents = [tenants, ...withColumn];
  while (parents.length > 0) {
    const byOid = new Map(parents.map((parent) => [parent.oid, parent]));
    parents = [];
    for (const table of tables.filter((each) => !guesses.has(each))) {
      const [link, ...others] = linksOf(table, byOid);
      if (!link) continue;
      guesses.set(table, explain(table, link, others));
      parents.push(table);
    }
  }
}

/** The entry for one foreign key. It names the columns only if there are several keys to choose from. */
export const parentEntry = (table: Relation, parent: Relation, key: ForeignKey): ParentEntry =>
  keysTo(table, parent).length > 1
    ? { parent: parent.name, columns: key.columns }
    : { parent: parent.name };

/** The table's required keys to any of the parents, with the likeliest owner first. */
function linksOf(table: Relation, parents: Map<number, Relation>): Link[] {
  const links = table.foreignKeys.flatMap((key) => {
    const parent = parents.get(key.target);
    return parent && areRequired(table, key.columns) ? [{ key, parent }] : [];
  });
  const nouns = wordsOf(table.name).map(singular);
  const cascades = ({ key }: Link): number => Number(key.cascades.includes('delete'));
  const isNamesake = ({ parent }: Link): number => Number(nouns.includes(nounOf(parent.name)));
  const position = ({ key }: Link): number =>
    table.columns.findIndex(({ name }) => key.columns.includes(name));
  return links.sort(
    (a, b) =>
      cascades(b) - cascades(a) || isNamesake(b) - isNamesake(a) || position(a) - position(b),
  );
}

function explain(table: Relation, link: Link, others: Link[]): Decided {
  const describe = ({ key, parent }: Link): string =>
    `${key.columns.join(' + ')} points at ${parent.name}`;
  const choice = others.length > 0 ? ` Other choices: ${others.map(describe).join('; ')}.` : '';
  return {
    entry: parentEntry(table, link.parent, link.key),
    reason: `It has no tenant column, but the required key ${describe(link)}.${choice}`,
  };
}
