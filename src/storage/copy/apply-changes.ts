import { sqlStateOf } from '../../postgres/database-errors.ts';
import { admitOldRows } from './admit-old-rows.ts';
import { verificationError } from './checksum-table.ts';
import { runAsOneStatement } from './run-as-one-statement.ts';
import type { CopySession } from './copy-session.ts';
import { copiedColumns, rowHash, type Column, type ForeignKey, type Table } from './tables.ts';

/*
 * The net changes between two snapshots of the source arrive as removed rows and added rows, in one
 * temporary table (a *stage*) per table. Their original order is unknown and constraints cannot be
 * disabled, so they are applied in a way that needs no order:
 *
 * - A removed and an added row that agree in the *pinned* columns become an update in place. The
 *   key and every column that a foreign key refers to are pinned, so the update never cascades.
 *   So are `generated always` identity columns, which only an insert can set.
 * - Any other removed row is deleted in one statement with all rows that refer to it, so no ON
 *   DELETE action has anything to change. The referring rows that should remain are inserted again.
 * - One statement then does all updates and inserts, which leaves the state of the second snapshot.
 *
 * Updates in place can violate a unique constraint if a value passed from one row to another. The
 * changes are then applied again with all unique columns pinned too.
 */

/** unique_violation and exclusion_violation. */
const COLLISIONS = ['23505', '23P01'];

const stageOf = ({ tables }: CopySession, table: Table): string =>
  `pg_temp.leasehold_stage_${tables.indexOf(table)}`;

const stageColumn = (table: Table, name: string): string =>
  `c${table.columns.findIndex((column) => column.name === name)}`;

const quoted = (table: Table, name: string): string =>
  table.columns.find((column) => column.name === name)?.sql ?? '';

const stagedColumns = ({ columns }: Table): string => columns.map((_, n) => `c${n}`).join();

/** The select list that fills a stage's `hash` and data columns from the row `t`. */
export const stagedValues = (table: Table): string =>
  `${rowHash(table)} as hash, ${table.columns.map(({ sql }, n) => `t.${sql} as c${n}`).join()}`;

/** SQL that selects one column of the stage's added rows, as `id`. */
export const selectStaged = (session: CopySession, table: Table, { name }: Column): string =>
  `select ${stageColumn(table, name)} as id from ${stageOf(session, table)} where added`;

/**
 * Creates the table's stage for this transaction. Returns its name and column list, for a COPY into
 * it.
 */
export async function createStage(session: CopySession, table: Table): Promise<string> {
  // `relation` and `address` are the tableoid and ctid of the target's row to delete or update.
  // `wave` counts the foreign keys between a row to delete and a row that the source has removed.
  await session.client
    .query(`create temp table if not exists ${stageOf(session, table)} on commit drop as
    select null::oid as relation, null::tid as address, 0 as wave, true as added, ${stagedValues(table)}
    from ${table.only} t with no data`);
  return `${stageOf(session, table)} (added, hash, ${stagedColumns(table)})`;
}

/** Applies and verifies the staged changes of the `changed` tables, in the caller's transaction. */
export async function applyChanges(session: CopySession, changed: readonly Table[]): Promise<void> {
  for (const table of changed) await locateRemovedRows(session, table);
  await session.client.query('savepoint located');
  try {
    await writeChanges(session, changed, () => []);
  } catch (error) {
    if (!COLLISIONS.includes(sqlStateOf(error) ?? '')) throw error;
    await session.client.query('rollback to located');
    await writeChanges(session, changed, (table) => table.unique);
  }
}

/**
 * Finds each removed row in the target and stores its address. Throws unless it matches the
 * source's.
 */
async function locateRemovedRows(session: CopySession, table: Table): Promise<void> {
  const { client, tenant } = session;
  const stage = stageOf(session, table);
  const sameKey = table.key?.map(
    (name) => `t.${quoted(table, name)} = s.${stageColumn(table, name)}`,
  );
  const numbered = 'row_number() over (partition by hash) as n';
  await client.query(
    sameKey
      ? `update ${stage} s set (relation, address) = (
           select t.tableoid, t.ctid from ${table.only} t
           where t.tenant_id = ${tenant} and ${sameKey.join(' and ')} and ${rowHash(table)} = s.hash)
         where not added`
      : `update ${stage} s set relation = found.relation, address = found.address
         from (select ctid as id, hash, ${numbered} from ${stage} where not added) wanted
         join (select *, ${numbered} from (
           select t.tableoid as relation, t.ctid as address, ${rowHash(table)} as hash
           from ${table.only} t where t.tenant_id = ${tenant}) hashed
           where hash in (select hash from ${stage} where not added)) found using (hash, n)
         where s.ctid = wanted.id and exists (select from ${stage} where not added)`,
  );
  const lost = await client.query(
    `select from ${stage} where not added and address is null limit 1`,
  );
  if (lost.rowCount)
    throw verificationError(table.name, 'a changed row is not as the source had it');
}

async function writeChanges(
  session: CopySession,
  changed: readonly Table[],
  alsoPinned: (table: Table) => string[],
): Promise<void> {
  // The stages have no statistics. A plan that expects few rows would compare each with all others.
  await session.client.query('set local enable_nestloop = off');
  const deleting = new Set<Table>();
  for (const table of changed) {
    if (await pairIntoUpdates(session, table, alsoPinned(table))) deleting.add(table);
  }
  let parents = new Set(deleting);
  for (let wave = 0; parents.size > 0; wave++) {
    const children = new Set<Table>();
    for (const parent of parents) {
      for (const [child, key] of referencesTo(session, parent)) {
        if (await stageReferringRows(session, parent, child, key, wave)) children.add(child);
      }
    }
    for (const child of children) deleting.add(child);
    parents = children;
  }
  await session.client.query('set local enable_nestloop = on');
  const deletes = [...deleting].map(
    (table) => `delete from ${table.only} t using ${stageOf(session, table)} s
      where not s.added and t.tableoid = s.relation and t.ctid = s.address`,
  );
  if (deletes.length > 0) await runAsOneStatement(session, deletes);
  await admitOldRows(session, () =>
    storeAddedRows(session, [...new Set([...changed, ...deleting])]),
  );
}

function referencesTo({ tables }: CopySession, { name }: Table): [Table, ForeignKey][] {
  return tables.flatMap((child) =>
    child.foreignKeys
      .filter(({ parent }) => parent === name)
      .map((key): [Table, ForeignKey] => [child, key]),
  );
}

/**
 * Merges removed and added rows with equal pinned columns into updates. True if deletions remain.
 */
async function pairIntoUpdates(
  session: CopySession,
  table: Table,
  alsoPinned: string[],
): Promise<boolean> {
  const stage = stageOf(session, table);
  if (table.key) {
    const referred = referencesTo(session, table).flatMap(([, key]) => key.parentColumns);
    const identities = table.columns.filter((c) => c.alwaysIdentity).map(({ name }) => name);
    const pinned = [...new Set([...table.key, ...referred, ...identities, ...alsoPinned])];
    const text = (row: string): string =>
      `row(${pinned.map((name) => `${row}.${stageColumn(table, name)}`).join()})::text`;
    await session.client.query(`with paired as (
        update ${stage} n set relation = o.relation, address = o.address from ${stage} o
        where n.added and not o.added and ${text('n')} = ${text('o')} returning o.ctid as id)
      delete from ${stage} s using paired where s.ctid = paired.id`);
  }
  return !!(await session.client.query(`select from ${stage} where not added limit 1`)).rowCount;
}

/**
 * Stages the rows that refer to one wave's deletions, to be deleted and reinserted. True if any do.
 */
async function stageReferringRows(
  session: CopySession,
  parent: Table,
  child: Table,
  { columns, parentColumns }: ForeignKey,
  wave: number,
): Promise<boolean> {
  const into = await createStage(session, child);
  const stage = stageOf(session, child);
  const refers = columns.map(
    (name, n) => `t.${quoted(child, name)} = p.${stageColumn(parent, parentColumns[n] ?? '')}`,
  );
  const { rowCount } = await session.client.query(`
    with found as (
      select distinct on (r.relation, r.address) r.* from ${stageOf(session, parent)} p, lateral (
        select t.tableoid as relation, t.ctid as address, ${stagedValues(child)} from ${child.only} t
        where t.tenant_id = ${session.tenant} and ${refers.join(' and ')} offset 0) r
      where not p.added and coalesce(p.wave, 0) = ${wave} and not exists (
        select from ${stage} s where not s.added and s.relation = r.relation and s.address = r.address)
    ), updated as (
      update ${stage} s set relation = null, address = null from found f
      where s.added and s.relation = f.relation and s.address = f.address returning f.relation, f.address
    ), unchanged as (
      insert into ${into} select true, hash, ${stagedColumns(child)} from found f
      where not exists (select from updated u where u.relation = f.relation and u.address = f.address)
    )
    insert into ${stage} (relation, address, wave, added, ${stagedColumns(child)})
    select relation, address, ${wave + 1}, false, ${stagedColumns(child)} from found`);
  return !!rowCount;
}

/** Updates and inserts the added rows, then checks what was stored against the source's hashes. */
async function storeAddedRows(session: CopySession, tables: Table[]): Promise<void> {
  const steps = tables.map((table, n) => {
    const stage = stageOf(session, table);
    const names = (columns: Column[]): string =>
      ['tenant_id', ...columns.map(({ sql }) => sql)].join();
    const values = (columns: Column[]): string =>
      [session.tenant, ...columns.map(({ name }) => `s.${stageColumn(table, name)}`)].join();
    const inserted = copiedColumns(table);
    const updated = inserted.filter(({ alwaysIdentity }) => !alwaysIdentity);
    const returning = `returning ${rowHash(table)} as hash`;
    return `u${n} as (
        update ${table.only} t set (${names(updated)}) = row(${values(updated)}) from ${stage} s
        where s.added and t.tableoid = s.relation and t.ctid = s.address ${returning}
      ), i${n} as (
        insert into ${table.sql} as t (${names(inserted)}) overriding system value
        select ${values(inserted)} from ${stage} s
        where s.added and s.address is null ${returning})`;
  });
  const total = 'select array[count(*), sum(hash)] from';
  const checks = tables.map(
    (table, n) =>
      `(${total} (table u${n} union all table i${n}) stored) = (${total} ${stageOf(session, table)} where added)`,
  );
  const { rows } = await session.client.query<{ intact: boolean[] }>(
    `with ${steps.join()} select array[${checks.join()}] as intact`,
  );
  const altered = tables.find((_, n) => rows[0]?.intact[n] !== true);
  if (altered)
    throw verificationError(altered.name, 'changed rows were not stored as they were sent');
}
