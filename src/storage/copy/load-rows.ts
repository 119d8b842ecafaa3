import { admitOldRows, suspendDomainChecks } from './admit-old-rows.ts';
import { beginWithResidentLock } from './begin-with-resident-lock.ts';
import type { CopySession } from './copy-session.ts';
import { deleteRows } from './delete-rows.ts';
import { copyIn, reportRowCounts, type RowStream } from './row-streams.ts';
import { runAsOneStatement } from './run-as-one-statement.ts';
import { copiedColumns, copiedValues, inDependencyOrder, type Table } from './tables.ts';

/** Fewer rows than this do not mislead the planner enough to be worth an ANALYZE. */
const ANALYZE_FROM_ROWS = 500;

/** A GIN index keeps new rows in a list, all of which each search reads. `$1` is the tables' OIDs. */
const CLEAN_GIN_INDEXES = `
  select gin_clean_pending_list(indexrelid) from pg_index join pg_class c on c.oid = indexrelid
  where indrelid = any ($1::oid[]) and indisvalid and pg_has_role(relowner, 'usage')
    and relam = (select oid from pg_am where amname = 'gin')`;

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
    const large: Table[] = [];
    for (const [n, table] of group.entries()) {
      const stage = `pg_temp.leasehold_load_${n}`;
      await client.query(`create temp table ${stage} on commit drop as
        select ${copiedValues(table).join()} from ${table.only} t with no data`);
      const rows = await copyIn(session, stage, reportRowCounts(read(table), arrived));
      const columns = ['tenant_id', ...copiedColumns(table).map(({ sql }) => sql)];
      inserts.push(`insert into ${table.sql} (${columns.join()}) overriding system value
        select ${[tenant, ...copiedValues(table)].join()} from ${stage} t`);
      if (rows >= ANALYZE_FROM_ROWS) large.push(table);
    }
    await admitOldRows(session, () => runAsOneStatement(session, inserts));
    await restoreDomains();
    await client.query('commit');
    if (large.length > 0) await prepareForQueries(session, large);
  }
}

/** Does at once what autovacuum would do later, so that the first requests get good plans. */
async function prepareForQueries({ client }: CopySession, tables: readonly Table[]): Promise<void> {
  await client.query(CLEAN_GIN_INDEXES, [
    tables.flatMap(({ leaves }) => leaves.map(({ oid }) => oid)),
  ]);
  await client.query(`analyze (skip_locked) ${tables.map(({ sql }) => sql).join()}`);
}
