import { LeaseholdError } from '../../errors.ts';
import { copiedColumns, type Column, type Table } from './tables.ts';

export interface FittedTable {
  /**
   * The table restricted to the columns that its migrations create, with the types that they give
   * them.
   */
  table: Table;
  /** Describes the hand-made columns and changes of type that `table` leaves out. */
  extras: string[];
}

/**
 * Fits a source table to the `migrated` table that receives its rows. Throws if the source lacks a
 * column.
 */
export function fitColumns(table: Table, migrated: Table): FittedTable {
  const own = copiedColumns(table);
  const wanted = copiedColumns(migrated);
  const among = (columns: Column[], { name }: Column): Column | undefined =>
    columns.find((column) => column.name === name);
  const missing = wanted.find((column) => !among(own, column));
  if (missing) {
    throw new LeaseholdError(
      'CONFLICT',
      `The tenant's table ${table.name} lacks the column ${missing.sql} (${missing.type}), which the destination requires. Add the column, or drop it in a migration.`,
    );
  }
  const extras = own.flatMap((column) => {
    const name = `column ${column.sql} of table ${table.quoted}`;
    const other = among(wanted, column);
    if (!other) return [name];
    return other.type === column.type ? [] : [`changes to ${name}`];
  });
  const columns = table.columns.flatMap((column) =>
    own.includes(column) ? (among(wanted, column) ?? []) : column,
  );
  return { table: { ...table, columns }, extras };
}
