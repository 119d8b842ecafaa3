import { distance } from 'fastest-levenshtein';

const fold = (word: string): string => word.toLowerCase().replace(/[\s_-]/g, '');

/** The candidate that `word` is most likely a misspelling of, if there is one. */
export function didYouMean(word: string, candidates: readonly string[]): string | undefined {
  if (word.length > 64) return undefined;
  const typed = fold(word);
  let best: string | undefined;
  let least = typed.length < 4 ? 2 : 3;
  for (const candidate of candidates) {
    const edits = distance(typed, fold(candidate));
    if (edits < least) [best, least] = [candidate, edits];
  }
  return best;
}
