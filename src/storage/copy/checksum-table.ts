import { LeaseholdError } from '../../errors.ts';
import type { CopySession } from './copy-session.ts';
import { fromTenantRows, rowHash, type Table } from './tables.ts';

export interface TableChecksum {
  rows: number;
  /** The sum of the rows' hashes, in decimal. */
  checksum: string;
}

/** Counts and hashes the tenant's rows in the table. The order of the rows does not matter. */
export async function checksumTable(session: CopySession, table: Table): Promise<TableChecksum> {
  const { rows } = await session.client.query<TableChecksum>(
    `select count(*)::float8 as rows, coalesce(sum(${rowHash(table)}), 0)::text as checksum
     ${fromTenantRows(session, table)}`,
  );
  return rows[0] as TableChecksum;
}

export function verificationError(table: string, detail: string): LeaseholdError {
  return new LeaseholdError('CONFLICT', `The copy of ${table} failed verification: ${detail}.`);
}

export function verifyChecksum(table: string, expected: TableChecksum, found: TableChecksum): void {
  if (expected.rows !== found.rows)
    throw verificationError(
      table,
      `its number of rows is ${found.rows} instead of ${expected.rows}`,
    );
  if (expected.checksum !== found.checksum) throw verificationError(table, 'its checksum differs');
}
