import { LeaseholdError } from '../../errors.ts';
import type { CopySession } from './copy-session.ts';
import { fromTenantRows, type Table } from './tables.ts';

/**
 * Throws if the tenant has rows in a table with a large object column: OIDs are valid in one
 * database.
 */
export async function checkNoLargeObjects(session: CopySession, table: Table): Promise<void> {
  const column = table.columns.find(({ type }) => /^(oid|lo)(\[\])?$/.test(type));
  if (!column || !(await hasRows(session, table))) return;
  throw new LeaseholdError(
    'CONFLICT',
    `${table.name}.${column.name} refers to large objects, which are not copied.`,
  );
}

async function hasRows(session: CopySession, table: Table): Promise<boolean> {
  return !!(await session.client.query(`select ${fromTenantRows(session, table)} limit 1`))
    .rowCount;
}
