import type { Query } from '../../postgres/query.ts';

/** The usual names of a tenant column, in any letter case and with or without the underscore. */
const TENANT_COLUMN_NAME =
  /^(tenant|account|organi[sz]ation|org|workspace|team|company|site|store|shop)_?(id|key|uuid)$/i;

export interface TableColumn {
  table: string;
  column: string;
}

/**
 * If the tables seem to hold several tenants' rows, returns a warning for the unmanaged module that
 * maps them. They do if two have the same tenant column, or one has a column named after tenants.
 */
export function warnIfShared(columns: readonly TableColumn[]): string | undefined {
  const candidates = columns.filter(({ column }) => TENANT_COLUMN_NAME.test(column));
  for (const [column, all] of Map.groupBy(candidates, (each) => each.column)) {
    const tables = [...new Set(all.map(({ table }) => table))];
    if (tables.length < 2 && !/^tenant/i.test(column)) continue;
    return (
      `The tables of an unmanaged module look shared between tenants: the column ${column} is in ${tables.slice(0, 3).join(', ')}${tables.length > 3 ? ' and more' : ''}. ` +
      "Nothing isolates rows there, so a tenant of this storage reads and changes every customer's. " +
      'If they are shared, adopt them instead: see `leasehold adopt inspect` and docs/adopting.md.'
    );
  }
  return undefined;
}

const COLUMNS = `
  select relname as table, attname as column
  from pg_class c join pg_attribute on attrelid = c.oid and attnum > 0 and not attisdropped
  where relnamespace = (select oid from pg_namespace where nspname = coalesce($1::name, current_schema()))
    and relkind in ('r', 'p') and not relispartition and attname ~* $2 order by 1, 2`;

/** As `warnIfShared`, for the tables of a schema. Null is the first schema on the search path. */
export const warnIfSchemaShared = async (
  query: Query,
  schema: string | null,
): Promise<string | undefined> =>
  warnIfShared(await query<TableColumn>(COLUMNS, [schema, TENANT_COLUMN_NAME.source]));
