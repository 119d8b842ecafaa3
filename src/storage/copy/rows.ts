import { pipeline } from 'node:stream/promises';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import { LeaseholdError } from '../../errors.ts';
import { admitOldRows, suspendDomainChecks } from './admit-old-rows.ts';
import { withHiddenRows } from './hidden-rows.ts';
import type { CopySession } from './copy-session.ts';
import { carriedColumns, carriedValues, inDependencyOrder, rowHash, type Table } from './tables.ts';

/** Fewer rows than this do not mislead the planner enough to be worth an ANALYZE. */
const ANALYZE_FROM_ROWS = 500;

export interface Tally {
  rows: number;
  /** The sum of the rows' hashes, in decimal. */
  checksum: string;
}

/** Rows in the text format of COPY. */
export type RowStream = AsyncIterable<Buffer>;

export const copyOut = ({ client }: CopySession, select: string): RowStream =>
  client.copy(copyTo(`copy (${select}) to stdout`));

export async function copyIn(
  { client }: CopySession,
  into: string,
  rows: RowStream,
): Promise<number> {
  const sink = client.copy(copyFrom(`copy ${into} from stdin`));
  await pipeline(rows, sink);
  return sink.rowCount;
}

const rowsOf = ({ tenant }: CopySession, table: Table): string =>
  `from ${table.only} t where tenant_id = ${tenant}`;

export const readRows = (session: CopySession, table: Table): RowStream =>
  copyOut(session, `select ${carriedValues(table).join()} ${rowsOf(session, table)}`);

export async function hasRows(session: CopySession, table: Table): Promise<boolean> {
  return !!(await session.client.query(`select ${rowsOf(session, table)} limit 1`)).rowCount;
}

export async function tally(session: CopySession, table: Table): Promise<Tally> {
  const { rows } = await session.client.query<Tally>(
    `select count(*)::float8 as rows, coalesce(sum(${rowHash(table)}), 0)::text as checksum
     ${rowsOf(session, table)}`,
  );
  return rows[0] as Tally;
}

export function mismatch(table: string, detail: string): LeaseholdError {
  return new LeaseholdError('CONFLICT', `The copy of ${table} failed verification: ${detail}.`);
}

export function checkTally(table: string, expected: Tally, found: Tally): void {
  if (expected.rows !== found.rows)
    throw mismatch(table, `its number of rows is ${found.rows} instead of ${expected.rows}`);
  if (expected.checksum !== found.checksum) throw mismatch(table, 'its checksum differs');
}

/** Begins a transaction that keeps the resident in place, unless it is no longer that move's. */
export async function beginAt(
  { client, resident }: CopySession,
  move: string | null,
): Promise<void> {
  await client.query('begin');
  const { rowCount } = await client.query(
    `select from leasehold_catalog.residents where ${resident} and ($1::uuid is null or move = $1) for share`,
    [move],
  );
  if (!rowCount) throw takenOver();
}

export const takenOver = (): LeaseholdError =>
  new LeaseholdError('CONFLICT', "Other work has taken over the tenant's storage.");

/** Runs the changes as one statement, at whose end alone foreign keys are checked. */
export async function together({ client }: CopySession, changes: string[]): Promise<void> {
  await client.query(`with ${changes.map((change, n) => `c${n} as (${change})`).join()} select`);
}

/** Deletes the tenant's rows, in the caller's transaction. */
export async function deleteRows(session: CopySession): Promise<void> {
  const groups = inDependencyOrder(session.tables.filter(({ readable }) => readable)).reverse();
  await withHiddenRows(session, async () => {
    for (const group of groups) {
      const deletes = group.map((table) => `delete ${rowsOf(session, table)}`);
      await together(session, deletes);
    }
  });
}

export interface Load {
  tables: readonly Table[];
  move: string | null;
  read: (table: Table) => RowStream;
  /** Hears how many more rows have arrived. */
  arrived: (rows: number) => void;
}

/** Makes the streams the tenant's only rows. COPY cannot write past a policy, hence the detour. */
export async function loadRows(
  session: CopySession,
  { tables, move, read, arrived }: Load,
): Promise<void> {
  const { client, tenant } = session;
  // A migration may have given the new resident rows.
  await beginAt(session, move);
  await deleteRows(session);
  await client.query('commit');
  for (const group of inDependencyOrder(tables)) {
    await beginAt(session, move);
    const restoreDomains = await suspendDomainChecks(session);
    const inserts: string[] = [];
    const large: string[] = [];
    for (const [n, table] of group.entries()) {
      const stage = `pg_temp.leasehold_load_${n}`;
      await client.query(`create temp table ${stage} on commit drop as
        select ${carriedValues(table).join()} from ${table.only} t with no data`);
      const rows = await copyIn(session, stage, counted(read(table), arrived));
      const columns = ['tenant_id', ...carriedColumns(table).map(({ sql }) => sql)];
      inserts.push(`insert into ${table.sql} (${columns.join()})
        select ${[tenant, ...carriedValues(table)].join()} from ${stage} t`);
      if (rows >= ANALYZE_FROM_ROWS) large.push(table.sql);
    }
    await admitOldRows(session, () => together(session, inserts));
    await restoreDomains();
    await client.query('commit');
    if (large.length > 0) await client.query(`analyze (skip_locked) ${large.join()}`);
  }
}

export async function* counted(rows: RowStream, arrived: Load['arrived']): RowStream {
  for await (const chunk of rows) {
    arrived(countRows(chunk));
    yield chunk;
  }
}

export function countRows(chunk: Buffer): number {
  let count = 0;
  for (let at = -1; (at = chunk.indexOf(10, at + 1)) >= 0;) count++;
  return count;
}
