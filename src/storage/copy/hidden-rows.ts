import { LeaseholdError } from '../../errors.ts';
import { alterWithShortLock } from '../alter-with-short-lock.ts';
import type { CopySession } from './copy-session.ts';
import type { Table } from './tables.ts';

/*
 * Forced row-level security applies to a table's owner too. Leasehold's policies admit the owner,
 * but a table that was made by hand lacks them, and then looks empty whatever it holds.
 */

/**
 * True if the tenant has rows in the table, or the owner cannot tell. No transaction may be open.
 */
export async function mayHaveRows(session: CopySession, table: Table): Promise<boolean> {
  if (!table.readable || (table.hidden && !table.owned)) return true;
  const { client, tenant } = session;
  await client.query('begin');
  if (table.hidden) await unhide(session, table);
  const found = await client.query(`select from ${table.only} where tenant_id = ${tenant} limit 1`);
  await client.query('rollback');
  return !!found.rowCount;
}

/**
 * Runs `work` in the caller's transaction, with FORCE ROW LEVEL SECURITY turned off on the owner's
 * tables whose rows it would hide.
 */
export async function withHiddenRows(
  session: CopySession,
  work: () => Promise<void>,
): Promise<void> {
  const tables = session.tables.filter(({ hidden, owned }) => hidden && owned);
  for (const table of tables) await unhide(session, table);
  await work();
  if (tables.length === 0) return;
  // A table cannot be altered while checks on it are pending.
  await session.client.query('set constraints all immediate');
  for (const { sql } of tables)
    await session.client.query(`alter table ${sql} force row level security`);
}

/**
 * Throws if row-level security may hide the table's rows, since a copy would silently miss them.
 */
export function checkVisible({ hidden, sql }: Table): void {
  if (!hidden) return;
  throw new LeaseholdError(
    'CONFLICT',
    `${sql} lacks the policies that show its rows to the owner. As the owner, run: call leasehold_catalog.protect('${sql}')`,
  );
}

/** Shows the owner all rows. The table stays locked until the transaction ends. */
async function unhide({ client }: CopySession, { sql }: Table): Promise<void> {
  await alterWithShortLock(client, [sql], `alter table ${sql} no force row level security`);
}
