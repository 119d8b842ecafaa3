import { columnOf, type ForeignKey, type Relation } from '../../storage/adopt/read-relations.ts';

/** Whether all the columns are `not null`. */
export const areRequired = (table: Relation, columns: readonly string[]): boolean =>
  columns.every((name) => columnOf(table, name)?.required);

/** The foreign keys of `table` that point at `target`. */
export const keysTo = (table: Relation, target: Relation): ForeignKey[] =>
  table.foreignKeys.filter((key) => key.target === target.oid);

/** The foreign keys that consist of this one column. */
export const keysOn = (table: Relation, column: string): ForeignKey[] =>
  table.foreignKeys.filter(({ columns }) => columns.length === 1 && columns[0] === column);
