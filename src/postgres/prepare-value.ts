import { createRequire } from 'node:module';

/** Converts a parameter to its wire format, with the internal function that `pg` itself uses. */
export const { prepareValue } = createRequire(import.meta.url)('pg/lib/utils.js') as {
  prepareValue: (value: unknown) => string | Buffer | null;
};
