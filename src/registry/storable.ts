/** Text that PostgreSQL accepts. A token's claims and a module's errors can hold anything. */
export const storableText = (text: string): string =>
  text.toWellFormed().replaceAll('\0', '\ufffd');

/** A parameter for a `jsonb` column. */
export function storableJson(value: unknown): string | null {
  if (value === undefined || value === null) return null;
  return JSON.stringify(value, (_, item: unknown) =>
    typeof item === 'string' ? storableText(item) : item,
  );
}
