const MAX_LISTED = 50;

/** Joins names for a message. After the first fifty it only says how many more there are. */
export function formatList(names: readonly string[]): string {
  const more = names.length > MAX_LISTED ? `; and ${names.length - MAX_LISTED} more` : '';
  return names.slice(0, MAX_LISTED).join('; ') + more;
}
