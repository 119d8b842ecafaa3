import { LeaseholdError } from '../../errors.ts';
import { copiedColumns, type Column, type Table } from './tables.ts';

/** Throws unless an archive's columns are those of the table that it is loaded into. */
export function checkColumns(columns: Pick<Column, 'name' | 'type'>[], target: Table): void {
  const [from = [], to = []] = [columns, copiedColumns(target)].map((list) =>
    list.map(({ name, type }) => `${name} (${type})`),
  );
  if (JSON.stringify(from) === JSON.stringify(to)) return;
  const differing = [...from, ...to].find(
    (column) => from.includes(column) !== to.includes(column),
  );
  throw new LeaseholdError(
    'CONFLICT',
    `The columns of ${target.name} differ between the archive and the target: ${differing ?? 'order'}. One of them was changed by hand. Give the source the columns that its migrations make and export it again, or import into a new schema with --mode schema.`,
  );
}
