import pg from 'pg';

/** Gives a function that takes the schema out of the names in a text, so that two placements compare. */
export function schemaStripper(schema: string): (text: string) => string {
  const prefixes = [pg.escapeIdentifier(schema), schema, 'public'].map((name) =>
    name.replace(/\W/g, '\\$&'),
  );
  const qualifier = new RegExp(`(?<![\\w$"])(?:${prefixes.join('|')})\\.`, 'g');
  return (text) => text.replace(qualifier, '');
}
