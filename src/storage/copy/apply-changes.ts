import { sqlStateOf } from '../../postgres/database-errors.ts';
import { admitOldRows } from './admit-old-rows.ts';
import { verificationError } from './checksum-table.ts';
import { runAsOneStatement } from './run-as-one-statement.ts';
import type { CopySession } from './copy-session.ts';
import { copiedColumns, rowHash, type ForeignKey, type Table } from './tables.ts';

/*
 * The net changes between two snapshots of the source arrive as rows removed and rows added, in one
 * temporary stage per table. No order of them is known, and no constraint can be switched off:
 *
 * - A removed and an added row with the same pinned columns are an update in place. Pinned are the
 *   key and whatever a foreign key refers to, so such an update cascades nowhere.
 * - Any other removed row is deleted, in one statement with all that refers to it, so that no
 *   foreign key acts either. What should have stayed is added again.
 * - One statement then updates and inserts, and ends in the state of the second snapshot.
 *
 * Updates in place can collide when unique values changed hands. Then all unique columns are pinned.
 */

const COLLISIONS = ['23505', '23P01'];

const stageOf = ({ tables }: CopySession, table: Table): string =>
  `pg_temp.leasehold_stage_${tables.indexOf(table)}`;

const staged = (table: Table, name: string): string =>
  `c${table.columns.findIndex((column) => column.name === name)}`;

const quoted = (table: Table, name: string): string =>
  table.columns.find((column) => column.name === name)?.sql ?? '';

const stagedColumns = ({ columns }: Table): string => columns.map((_, n) => `c${n}`).join();

/** What a stage takes of the row `t`, after whether it was added. */
export const stagedValues = (table: Table): string =>
  `${rowHash(table)} as hash, ${table.columns.map(({ sql }, n) => `t.${sql} as c${n}`).join()}`;

/** Creates the table's stage for this transaction, and gives the target of a COPY into it. */
export async function createStage(session: CopySession, table: Table): Promise<string> {
  // `relation` and `address` locate the row to delete or update. `wave` is a deletion's distance.
  await session.client
    .query(`create temp table if not exists ${stageOf(session, table)} on commit drop as
    select null::oid as relation, null::tid as address, 0 as wave, true as added, ${stagedValues(table)}
    from ${table.only} t with no data`);
  return `${stageOf(session, table)} (added, hash, ${stagedColumns(table)})`;
}

/** Applies and verifies the stages of those tables, in the caller's transaction. */
export async function applyChanges(session: CopySession, changed: readonly Table[]): Promise<void> {
  for (const table of changed) await locate(session, table);
  await session.client.query('savepoint located');
  try {
    await write(session, changed, () => []);
  } catch (error) {
    if (!COLLISIONS.includes(sqlStateOf(error) ?? '')) throw error;
    await session.client.query('rollback to located');
    await write(session, changed, (table) => table.unique);
  }
}

/** Finds each removed row in the target, where it must be exactly as the source had it. */
async function locate(session: CopySession, table: Table): Promise<void> {
  const { client, tenant } = session;
  const stage = stageOf(session, table);
  const sameKey = table.key?.map((name) => `t.${quoted(table, name)} = s.${staged(table, name)}`);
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

async function write(
  session: CopySession,
  changed: readonly Table[],
  alsoPinned: (table: Table) => string[],
): Promise<void> {
  const deleting = new Set<Table>();
  for (const table of changed) {
    if (await pairUp(session, table, alsoPinned(table))) deleting.add(table);
  }
  for (let wave = 0, parents = new Set(deleting); parents.size > 0; wave++) {
    const children = new Set<Table>();
    for (const parent of parents) {
      for (const [child, key] of referencesTo(session, parent)) {
        if (await pullReferrers(session, parent, child, key, wave)) children.add(child);
      }
    }
    for (const child of (parents = children)) deleting.add(child);
  }
  const deletes = [...deleting].map(
    (table) => `delete from ${table.only} t using ${stageOf(session, table)} s
      where not s.added and t.tableoid = s.relation and t.ctid = s.address`,
  );
  if (deletes.length > 0) await runAsOneStatement(session, deletes);
  await admitOldRows(session, () => store(session, [...new Set([...changed, ...deleting])]));
}

function referencesTo({ tables }: CopySession, { name }: Table): [Table, ForeignKey][] {
  return tables.flatMap((child) =>
    child.foreignKeys
      .filter(({ parent }) => parent === name)
      .map((key): [Table, ForeignKey] => [child, key]),
  );
}

/** Turns pairs into updates in place. Returns whether any rows are left to delete. */
async function pairUp(session: CopySession, table: Table, alsoPinned: string[]): Promise<boolean> {
  const stage = stageOf(session, table);
  if (table.key) {
    const referred = referencesTo(session, table).flatMap(([, key]) => key.parentColumns);
    const pinned = [...new Set([...table.key, ...referred, ...alsoPinned])];
    const text = (row: string): string =>
      `row(${pinned.map((name) => `${row}.${staged(table, name)}`).join()})::text`;
    await session.client.query(`with paired as (
        update ${stage} n set relation = o.relation, address = o.address from ${stage} o
        where n.added and not o.added and ${text('n')} = ${text('o')} returning o.ctid as id)
      delete from ${stage} s using paired where s.ctid = paired.id`);
  }
  return !!(await session.client.query(`select from ${stage} where not added limit 1`)).rowCount;
}

/** Stages the rows that refer to one wave's deletions, to be deleted and then inserted anew. */
async function pullReferrers(
  session: CopySession,
  parent: Table,
  child: Table,
  { columns, parentColumns }: ForeignKey,
  wave: number,
): Promise<boolean> {
  const into = await createStage(session, child);
  const stage = stageOf(session, child);
  const refers = columns.map(
    (name, n) => `t.${quoted(child, name)} = p.${staged(parent, parentColumns[n] ?? '')}`,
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

/** Updates and inserts, and compares what was stored with the hashes that the source made. */
async function store(session: CopySession, tables: Table[]): Promise<void> {
  const steps = tables.map((table, n) => {
    const stage = stageOf(session, table);
    const columns = ['tenant_id', ...copiedColumns(table).map(({ sql }) => sql)].join();
    const values = [
      session.tenant,
      ...copiedColumns(table).map((c) => `s.${staged(table, c.name)}`),
    ];
    const returning = `returning ${rowHash(table)} as hash`;
    return `u${n} as (
        update ${table.only} t set (${columns}) = row(${values.join()}) from ${stage} s
        where s.added and t.tableoid = s.relation and t.ctid = s.address ${returning}
      ), i${n} as (
        insert into ${table.sql} as t (${columns}) select ${values.join()} from ${stage} s
        where s.added and s.address is null ${returning})`;
  });
  const total = 'select array[count(*), sum(hash)] from';
  const checks = tables.map(
    (table, n) =>
      `(${total} (table u${n} union all table i${n}) stored) = (${total} ${stageOf(session, table)} where added)`,
  );
  const { rows } = await session.client.query<{ sound: boolean[] }>(
    `with ${steps.join()} select array[${checks.join()}] as sound`,
  );
  const unsound = tables.find((_, n) => rows[0]?.sound[n] !== true);
  if (unsound)
    throw verificationError(unsound.name, 'changed rows were not stored as they were sent');
}
