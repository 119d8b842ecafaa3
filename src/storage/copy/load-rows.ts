import { admitOldRows, suspendDomainChecks } from './admit-old-rows.ts';
import { beginWithResidentLock } from './begin-with-resident-lock.ts';
import type { CopySession } from './copy-session.ts';
import { deleteRows } from './delete-rows.ts';
import { copyIn, reportRowCounts, type RowStream } from './row-streams.ts';
import { runAsOneStatement } from './run-as-one-statement.ts';
import { copiedColumns, copiedValues, inDependencyOrder, type Table } from './tables.ts';

/** Fewer rows than this do not mislead the planner enough to be worth an ANALYZE. */
const ANALYZE_FROM_ROWS = 500;

export interface LoadRowsOptions {
  tables: readonly Table[];
  /** The id of the move attempt that the resident must belong to, if this is part of a move. */
  move: string | null;
  read: (table: Table) => RowStream;
  /** Called with the number of rows in each chunk that is read. */
  arrived: (rows: number) => void;
}

/**
 * Replaces the tenant's rows with those that `read` supplies. COPY FROM refuses a table with
 * row-level security, so the rows go through temporary tables. Each group of tables is committed
 * separately.
 */
export async function loadRows(
  session: CopySession,
  { tables, move, read, arrived }: LoadRowsOptions,
): Promise<void> {
  const { client, tenant } = session;
  // A migration may have inserted rows for the new resident.
  await beginWithResidentLock(session, move);
  await deleteRows(session);
  await client.query('commit');
  for (const group of inDependencyOrder(tables)) {
    await beginWithResidentLock(session, move);
    const restoreDomains = await suspendDomainChecks(session);
    const inserts: string[] = [];
    const large: string[] = [];
    for (const [n, table] of group.entries()) {
      const stage = `pg_temp.leasehold_load_${n}`;
      await client.query(`create temp table ${stage} on commit drop as
        select ${copiedValues(table).join()} from ${table.only} t with no data`);
      const rows = await copyIn(session, stage, reportRowCounts(read(table), arrived));
      const columns = ['tenant_id', ...copiedColumns(table).map(({ sql }) => sql)];
      inserts.push(`insert into ${table.sql} (${columns.join()}) overriding system value
        select ${[tenant, ...copiedValues(table)].join()} from ${stage} t`);
      if (rows >= ANALYZE_FROM_ROWS) large.push(table.sql);
    }
    await admitOldRows(session, () => runAsOneStatement(session, inserts));
    await restoreDomains();
    await client.query('commit');
    if (large.length > 0) await client.query(`analyze (skip_locked) ${large.join()}`);
  }
}
