import pg from 'pg';

/**
 * Returns a function that strips `schema.` and `public.` from SQL, so that placements can be
 * compared.
 */
export function schemaStripper(schema: string): (text: string) => string {
  const prefixes = [pg.escapeIdentifier(schema), schema, 'public'].map((name) =>
    name.replace(/\W/g, '\\$&'),
  );
  const qualifier = new RegExp(`(?<![\\w$"])(?:${prefixes.join('|')})\\.`, 'g');
  return (text) => text.replace(qualifier, '');
}
