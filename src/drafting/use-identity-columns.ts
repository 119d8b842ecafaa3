import type { DatabaseTable } from '@mikro-orm/postgresql';

const BY_DEFAULT = 'by default as identity';

/** The integer type behind each of PostgreSQL's serial types. */
const INTEGER_TYPES: Record<string, string | undefined> = {
  smallserial: 'smallint',
  serial: 'int',
  bigserial: 'bigint',
};

/**
 * Makes each new auto-incremented column of a tenant table an identity column. The ORM would
 * declare it as the primary key by itself, or leave the table without one, since the key now has
 * two columns. An existing column may be serial or an identity: either counts as what was asked for.
 */
export function useIdentityColumns(wanted: DatabaseTable, actual: DatabaseTable | undefined): void {
  for (const column of wanted.getColumns()) {
    column.primary = false;
    if (!column.autoincrement || column.generated) continue;
    column.type = INTEGER_TYPES[column.type] ?? column.type;
    column.nullable = false;
    const existing = actual?.getColumn(column.name);
    // The ORM would drop and add a column to change how it is generated.
    if (!existing) column.generated = BY_DEFAULT;
    else if (existing.generated?.startsWith(BY_DEFAULT)) delete existing.generated;
  }
}
