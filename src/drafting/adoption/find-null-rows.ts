import pg from 'pg';
import { sqlStateOf } from '../../postgres/database-errors.ts';
import { queryOne, type Query } from '../../postgres/query.ts';
import { performance } from '../../timers.ts';
import type { NullRows } from './guess.ts';
import { tenantColumnsOf } from './guess-column.ts';
import type { Tenancy } from './tenancy.ts';

/**
 * Asks, for each table with a nullable tenant column, whether any row has null there. It must run
 * in a transaction. The tables that are left after `totalLimitMs` are not in the result.
 */
export async function findNullRows(
  query: Query,
  tenancy: Tenancy,
  { tableLimitMs = 2000, totalLimitMs = 20_000 } = {},
): Promise<Map<string, NullRows>> {
  const found = new Map<string, NullRows>();
  const deadline = performance.now() + totalLimitMs;
  await query('savepoint null_rows');
  for (const table of tenancy.tables) {
    const [column, ...others] = tenantColumnsOf(tenancy, table);
    if (!column || column.required || others.length > 0) continue;
    if (performance.now() >= deadline) break;
    // With row security off, a policy that would hide rows makes the query fail instead.
    await query(
      `select set_config('statement_timeout', $1, true), set_config('row_security', 'off', true)`,
      [String(tableLimitMs)],
    );
    found.set(table.name, await askForNulls(query, table.sql, pg.escapeIdentifier(column.name)));
    // This restores the settings, releases the table's lock, and recovers from a failed query.
    await query('rollback to savepoint null_rows');
  }
  return found;
}

async function askForNulls(query: Query, table: string, column: string): Promise<NullRows> {
  try {
    const sql = `select exists (select from ${table} where ${column} is null)`;
    const { exists } = await queryOne<{ exists: boolean }>(query, sql);
    return exists ? 'some' : 'none';
  } catch (error) {
    if (sqlStateOf(error) === undefined) throw error;
    return 'unknown';
  }
}
