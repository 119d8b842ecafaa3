/** The rows with the tenant's key in `column`. */
export interface ColumnEntry {
  column: string;
  /** With `shared`, every tenant also reads the rows that have no key. */
  nulls?: 'shared';
}

/** The rows whose row in the table `parent` is the tenant's. */
export interface ParentEntry {
  parent: string;
  /** This table's columns that point at the parent, if several keys do, or no constraint does. */
  columns?: string | readonly string[];
}

/** The rows that one of the tenant's rows in the table `through` points at, such as its users. */
export interface ThroughEntry {
  through: string;
  /** That table's columns that point at this one, if several keys do, or no constraint does. */
  columns?: string | readonly string[];
  /** Lets the tenant update these rows. It never inserts or deletes one. */
  write?: boolean;
}

/**
 * What a tenant may use of one table. All tenants read a `global` table, and none uses a `closed`
 * one. A `view` shows what the entries of its tables allow.
 */
export type TableEntry = ColumnEntry | ParentEntry | ThroughEntry | 'global' | 'closed' | 'view';

/** The map of the existing shared tables that a module adopts. */
export interface Adopts {
  /** Default `public`. */
  schema?: string;
  /** The server whose `url` names the database of the tables. Default: the first. */
  server?: string;
  /** The table with a row for each tenant, and the column whose values the tenant columns hold. */
  tenants: { table: string; key: string };
  /** A table without an entry is closed. */
  tables: Readonly<Record<string, TableEntry>>;
  /** The tables with a `column` whose searches, such as `like`, should use their indexes. */
  search?: readonly string[];
}

export const DEFAULT_ADOPTED_SCHEMA = 'public';

export const schemaOf = ({ schema = DEFAULT_ADOPTED_SCHEMA }: Adopts): string => schema;

export const entryOf = ({ tables }: Adopts, table: string): TableEntry | undefined =>
  Object.hasOwn(tables, table) ? tables[table] : undefined;

/** The table that decides which rows of this entry's table are the tenant's, if another one does. */
export function linkedTableOf(entry: TableEntry | undefined): string | undefined {
  if (typeof entry !== 'object' || 'column' in entry) return undefined;
  return 'parent' in entry ? entry.parent : entry.through;
}

/** The column of the table that holds the tenant's key, if it has one. */
export function tenantColumnOf(adopts: Adopts, table: string): string | undefined {
  const entry = entryOf(adopts, table);
  return typeof entry === 'object' && 'column' in entry ? entry.column : undefined;
}
