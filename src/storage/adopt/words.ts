const IRREGULAR = new Map([
  ['people', 'person'],
  ['children', 'child'],
  ['series', 'series'],
  ['news', 'news'],
  ['movies', 'movie'],
  ['cookies', 'cookie'],
  ['caches', 'cache'],
]);

/** The lower-case words of a name in any style: `account_id`, `accountId` or `Account ID`. */
export function wordsOf(name: string): string[] {
  const spaced = name
    .replace(/(\p{Ll}|\p{N})(\p{Lu})/gu, '$1 $2')
    .replace(/(\p{Lu})(\p{Lu}\p{Ll})/gu, '$1 $2');
  return spaced.toLowerCase().match(/[\p{L}\p{M}\p{N}]+/gu) ?? [];
}

/** The singular of a lower-case English word, by the common rules only. */
export function singular(word: string): string {
  const irregular = IRREGULAR.get(word);
  if (irregular) return irregular;
  if (/..ies$/.test(word)) return word.replace(/ies$/, 'y');
  if (/(ss|x|ch|sh|status|alias)es$/.test(word)) return word.replace(/es$/, '');
  if (/(ss|us|is|alias)$/.test(word) || word.length < 3) return word;
  return word.replace(/s$/, '');
}

/** What one row of the table is called: `member` for `team_members`. */
export const nounOf = (table: string): string => singular(wordsOf(table).at(-1) ?? '');

/** A form of the name in which `account_id`, `accountId` and `AccountID` are equal. */
export const plainName = (name: string): string => wordsOf(name).join('') || name;

/** The whole name in the singular, and in plain form: `teammember` for `team_members`. */
export const fullNounOf = (table: string): string =>
  wordsOf(table).slice(0, -1).join('') + nounOf(table);

/** The plain names of columns that point at the table by convention, such as `accountid`. */
export function pointerNames(table: string, key: string): string[] {
  return [fullNounOf(table), nounOf(table)].flatMap((each) => [`${each}id`, each + plainName(key)]);
}
