import { distance } from 'fastest-levenshtein';

const MAX_WORD_LENGTH = 64;

const fold = (word: string): string => word.toLowerCase().replace(/[\s_-]/g, '');

/** The candidate that `word` is most likely a misspelling of, if there is one. */
export function didYouMean(word: string, candidates: readonly string[]): string | undefined {
  if (word.length > MAX_WORD_LENGTH) return undefined;
  const typed = fold(word);
  let best: string | undefined;
  // Allow one edit in a word of up to three letters, and two in a longer word.
  let editsToBeat = typed.length < 4 ? 2 : 3;
  for (const candidate of candidates) {
    const edits = distance(typed, fold(candidate));
    if (edits < editsToBeat) {
      best = candidate;
      editsToBeat = edits;
    }
  }
  return best;
}
