import { singular, wordsOf } from '../../storage/adopt/words.ts';

/** Globals that code in the module is likely to need, or that MikroORM takes for a column's type. */
const RESERVED_ENTITY_NAMES = `Array BigInt Boolean Buffer Collection Constructor Date Error
  Function Infinity Map Math Number Object Promise Proxy Reflect RegExp Set String Symbol Uint8Array`.split(
  /\s+/,
);

const capitalize = (word: string): string => word.charAt(0).toUpperCase() + word.slice(1);

/** Only ASCII is kept, because MikroORM builds variable names from the names of properties. */
const asciiWordsOf = (name: string): string[] =>
  wordsOf(name)
    .map((word) => word.normalize('NFKD').replace(/[^a-z0-9]/g, ''))
    .filter(Boolean);

/** A name such as `OrderLine` for the table `order_lines`. It is added to `taken`. */
export function claimEntityName(table: string, taken: Set<string>): string {
  const words = asciiWordsOf(table);
  const noun = singular(words.pop() ?? '');
  const name = [...words, noun].map(capitalize).join('');
  if (RESERVED_ENTITY_NAMES.includes(name)) return claim(`${name}Entity`, taken);
  return claim(/^[A-Z]/.test(name) ? name : `Table${name}`, taken);
}

/** A name such as `createdAt` for the column `created_at`. It is added to `taken`. */
export function claimPropertyName(column: string, taken: Set<string>): string {
  const [first = '', ...rest] = asciiWordsOf(column);
  const name = first + rest.map(capitalize).join('');
  if (name in Object.prototype || name === 'prototype') return claim(`${name}Column`, taken);
  return claim(/^[a-z]/.test(name) ? name : `column${name}`, taken);
}

/** A name such as `account` for the foreign key `account_id`, or `accountId` if that is taken. */
export function claimRelationName(column: string, taken: Set<string>): string {
  const words = asciiWordsOf(column);
  const stem = words.length > 1 && words.at(-1) === 'id' ? words.slice(0, -1).join('_') : column;
  const isFree = !taken.has(claimPropertyName(stem, new Set()));
  return claimPropertyName(isFree ? stem : column, taken);
}

function claim(wanted: string, taken: Set<string>): string {
  let name = wanted;
  for (let number = 2; taken.has(name); number++) name = `${wanted}${number}`;
  taken.add(name);
  return name;
}
