const MAX_LISTED = 50;

/** Names for a message, the first fifty of them. */
export function formatList(names: readonly string[]): string {
  const more = names.length > MAX_LISTED ? `; and ${names.length - MAX_LISTED} more` : '';
  return names.slice(0, MAX_LISTED).join('; ') + more;
}
