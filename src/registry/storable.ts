/**
 * Replaces NUL characters and lone surrogates, which PostgreSQL rejects. A token's claims and a
 * module's errors may contain them.
 */
export const storableText = (text: string): string =>
  text.toWellFormed().replaceAll('\0', '\ufffd');

/** Serializes a value for a `jsonb` column, applying `storableText` to its string values. */
export function storableJson(value: unknown): string | null {
  if (value === undefined || value === null) return null;
  return JSON.stringify(value, (_, item: unknown) =>
    typeof item === 'string' ? storableText(item) : item,
  );
}
