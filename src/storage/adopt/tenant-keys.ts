import pg from 'pg';
import { LeaseholdError } from '../../errors.ts';
import { schemaOf, type Adopts } from '../../modules/adopts.ts';
import { sqlStateOf } from '../../postgres/database-errors.ts';
import type { Query } from '../../postgres/query.ts';

const quote = pg.escapeIdentifier;
const DATA_EXCEPTION = /^22/;

const tenantsTableOf = (adopts: Adopts): string =>
  `${quote(schemaOf(adopts))}.${quote(adopts.tenants.table)}`;

/** Lets the session compare a key of a type like `citext` by its extension's operator. */
export const USE_EXTENSIONS = `
  select set_config('search_path', concat_ws(', ', 'pg_catalog', string_agg(distinct extnamespace::regnamespace::text, ', ')), false)
  from pg_extension`;

/**
 * Returns the key as the tenants table has it, so that two spellings of one value, such as `42` and
 * `042`, become one text. Throws if no row has it: the next customer could be given that key.
 */
export async function findKey(query: Query, adopts: Adopts, given: string): Promise<string> {
  const { table, key } = adopts.tenants;
  const refuse = (problem: string): LeaseholdError =>
    new LeaseholdError('VALIDATION_FAILED', `key ${JSON.stringify(given)} ${problem}.`);
  await query(USE_EXTENSIONS);
  const text = `select min(${quote(key)}::text) as key from ${tenantsTableOf(adopts)} where ${quote(key)} = $1`;
  const [row] = await query<{ key: string | null }>(text, [given]).catch((error: unknown) => {
    if (!DATA_EXCEPTION.test(sqlStateOf(error) ?? '')) throw error;
    throw refuse(`is not a value of the type of ${table}.${key}`);
  });
  if (!row?.key) throw refuse(`matches no row of ${table}, by its column ${key}`);
  return row.key;
}

export interface TenantRow {
  key: string | null;
  id: string | null;
}

/** The key of each row of the tenants table, and its value in `idColumn`. */
export async function readTenantRows(
  query: Query,
  adopts: Adopts,
  idColumn = adopts.tenants.key,
): Promise<TenantRow[]> {
  const table = tenantsTableOf(adopts);
  const column =
    'select from pg_attribute where attrelid = $1::regclass and attname = $2 and attnum > 0';
  if ((await query(column, [table, idColumn])).length === 0)
    throw new LeaseholdError(
      'VALIDATION_FAILED',
      `${adopts.tenants.table} has no column ${idColumn}.`,
    );
  const key = quote(adopts.tenants.key);
  return query(
    `select t.${key}::text as key, t.${quote(idColumn)}::text as id from ${table} t order by t.${key}`,
  );
}
