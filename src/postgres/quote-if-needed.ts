import pg from 'pg';

/** A name as `regclass` reads it. A keyword needs no quotes there. */
export const quoteIfNeeded = (name: string): string =>
  /^[a-z_][a-z0-9_]*$/.test(name) ? name : pg.escapeIdentifier(name);
