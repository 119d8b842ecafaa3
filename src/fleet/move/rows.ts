import { pipeline } from 'node:stream/promises';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import { LeaseholdError } from '../../errors.ts';
import { admitOldRows, suspendDomainChecks } from './admit-old-rows.ts';
import { withHiddenRows } from './hidden-rows.ts';
import type { Site } from './site.ts';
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

export const copyOut = ({ client }: Site, select: string): RowStream =>
  client.copy(copyTo(`copy (${select}) to stdout`));

export async function copyIn({ client }: Site, into: string, rows: RowStream): Promise<number> {
  const sink = client.copy(copyFrom(`copy ${into} from stdin`));
  await pipeline(rows, sink);
  return sink.rowCount;
}

const rowsOf = ({ tenant }: Site, table: Table): string =>
  `from ${table.only} t where tenant_id = ${tenant}`;

export const readRows = (site: Site, table: Table): RowStream =>
  copyOut(site, `select ${carriedValues(table).join()} ${rowsOf(site, table)}`);

export async function hasRows(site: Site, table: Table): Promise<boolean> {
  return !!(await site.client.query(`select ${rowsOf(site, table)} limit 1`)).rowCount;
}

export async function tally(site: Site, table: Table): Promise<Tally> {
  const { rows } = await site.client.query<Tally>(
    `select count(*)::float8 as rows, coalesce(sum(${rowHash(table)}), 0)::text as checksum
     ${rowsOf(site, table)}`,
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
export async function beginAt({ client, resident }: Site, move: string | null): Promise<void> {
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
export async function together({ client }: Site, changes: string[]): Promise<void> {
  await client.query(`with ${changes.map((change, n) => `c${n} as (${change})`).join()} select`);
}

/** Deletes the tenant's rows, in the caller's transaction. */
export async function deleteRows(site: Site): Promise<void> {
  const groups = inDependencyOrder(site.tables.filter(({ readable }) => readable)).reverse();
  await withHiddenRows(site, async () => {
    for (const group of groups) {
      const deletes = group.map((table) => `delete ${rowsOf(site, table)}`);
      await together(site, deletes);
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
export async function loadRows(site: Site, { tables, move, read, arrived }: Load): Promise<void> {
  const { client, tenant } = site;
  // A migration may have given the new resident rows.
  await beginAt(site, move);
  await deleteRows(site);
  await client.query('commit');
  for (const group of inDependencyOrder(tables)) {
    await beginAt(site, move);
    const restoreDomains = await suspendDomainChecks(site);
    const inserts: string[] = [];
    const large: string[] = [];
    for (const [n, table] of group.entries()) {
      const stage = `pg_temp.leasehold_load_${n}`;
      await client.query(`create temp table ${stage} on commit drop as
        select ${carriedValues(table).join()} from ${table.only} t with no data`);
      const rows = await copyIn(site, stage, counted(read(table), arrived));
      const columns = ['tenant_id', ...carriedColumns(table).map(({ sql }) => sql)];
      inserts.push(`insert into ${table.sql} (${columns.join()})
        select ${[tenant, ...carriedValues(table)].join()} from ${stage} t`);
      if (rows >= ANALYZE_FROM_ROWS) large.push(table.sql);
    }
    await admitOldRows(site, () => together(site, inserts));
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
