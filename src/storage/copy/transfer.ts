import { Readable } from 'node:stream';
import { LeaseholdError } from '../../errors.ts';
import { formatList } from '../../format-list.ts';
import { checkNoOutsideDependents } from '../remove/outside-dependents.ts';
import { readPositions, type SequencePosition } from '../sequences/sequence-positions.ts';
import { applyChanges, createStage, selectStaged, stagedValues } from './apply-changes.ts';
import { findExtras } from './find-extras.ts';
import { fitColumns } from './fit-columns.ts';
import { addKeyIndexes } from './key-indexes.ts';
import { matchTables, missingTableError } from './match-tables.ts';
import { beginWithResidentLock } from './begin-with-resident-lock.ts';
import { verifyChecksum, checksumTable } from './checksum-table.ts';
import { loadRows } from './load-rows.ts';
import { copyIn, copyOut, readRows, type RowStream } from './row-streams.ts';
import type { CopySession } from './copy-session.ts';
import { describeTables, type Table } from './tables.ts';
import { TargetSequences } from './target-sequences.ts';

const SNAPSHOT = 'begin isolation level repeatable read';

/** The net changes to one table, or to one partition of it. */
interface TableChanges {
  table: Table;
  read: () => RowStream;
}

interface TablesToCopy {
  origins: Map<Table, Table>;
  extras: string[];
}

/**
 * Matches the tables and finds the extras. Throws if there are extras, unless `withoutExtras` is
 * set.
 */
async function compare(
  source: CopySession,
  target: CopySession,
  withoutExtras: boolean,
): Promise<TablesToCopy> {
  const { origins, unmatched } = await matchTables(source, target);
  const names = source.placement.created
    ? await findExtras(source, target)
    : unmatched.map(({ quoted }) => `table ${quoted}`);
  for (const [table, origin] of origins) {
    const fit = fitColumns(origin, table);
    origins.set(table, fit.table);
    names.push(...fit.extras);
  }
  const extras = [...new Set(names)].sort();
  if (extras.length === 0 || withoutExtras) return { origins, extras };
  throw new LeaseholdError(
    'CONFLICT',
    `The move would lose what no migration creates: ${formatList(extras)}. ` +
      'Add it to a migration or remove it. To move without it, pass --without-extras ' +
      '(over HTTP, "withoutExtras": true).',
  );
}

/**
 * Copies one store of a moving tenant, and keeps the target up to date. Each step deletes the
 * logged changes in the same snapshot in which it reads the source. So the target always equals
 * some snapshot of the source, and the log holds exactly what was committed later. A failed step
 * ends the attempt.
 */
export class Transfer {
  readonly source: CopySession;
  readonly target: CopySession;
  /** The extras: what was made by hand in the source, and is not moved. */
  leftOut: string[];
  readonly #withoutExtras: boolean;
  readonly #move: string;
  /** Maps each table of the target to its table in the source. */
  readonly #origins: Map<Table, Table>;
  /** SQL for the attempt's rows of the change log, to follow FROM. */
  readonly #changes: string;
  readonly #sequences: TargetSequences;
  /** Where the source's sequences were when the changes were taken, until `apply` has used it. */
  #positions: SequencePosition[] | undefined;
  #staged: Table[] = [];
  #held: TableChanges[] | undefined;

  static async plan(
    source: CopySession,
    target: CopySession,
    move: string,
    withoutExtras: boolean,
  ): Promise<Transfer> {
    const comparison = await compare(source, target, withoutExtras);
    const copied = [...comparison.origins.values()];
    const uncaptured = copied.flatMap(({ leaves }) => leaves).find(({ captured }) => !captured);
    if (uncaptured) {
      throw new LeaseholdError(
        'CONFLICT',
        `${uncaptured.sql} lacks the trigger that records changes during a move. As the owner, run: call leasehold_catalog.protect('${uncaptured.sql}')`,
      );
    }
    const transfer = new Transfer(source, target, move, withoutExtras, comparison);
    await transfer.#sequences.check(await readPositions(source.query, source.sequences));
    return transfer;
  }

  private constructor(
    source: CopySession,
    target: CopySession,
    move: string,
    withoutExtras: boolean,
    { origins, extras }: TablesToCopy,
  ) {
    this.leftOut = extras;
    this.#withoutExtras = withoutExtras;
    this.source = source;
    this.target = target;
    this.#move = move;
    this.#origins = origins;
    this.#sequences = new TargetSequences(target, move);
    this.#changes = `leasehold_catalog.changes where tenant = ${source.tenant} and move = '${move}'`;
  }

  /**
   * Copies all rows from one snapshot. `arrived` is called with the number of rows in each chunk.
   */
  async copy(arrived: (rows: number) => void): Promise<void> {
    await this.source.client.query(`${SNAPSHOT}; delete from ${this.#changes}`);
    await loadRows(this.target, {
      tables: [...this.#origins.keys()],
      move: this.#move,
      read: (table) => readRows(this.source, this.#origins.get(table) as Table),
      arrived,
    });
    await this.source.client.query('commit');
    await this.#sequences.noteIds(this.target.tables);
    // Catching up deletes rows, and must be quick during the pause.
    await addKeyIndexes(this.target);
  }

  /** Catches up, and compares every table's count and checksum. Returns the number of rows. */
  async verify(): Promise<number> {
    await this.#stage(await this.#netChanges());
    await this.apply();
    let rows = 0;
    for (const [table, origin] of this.#origins) {
      const both = await Promise.all([
        checksumTable(this.source, origin),
        checksumTable(this.target, table),
      ]);
      verifyChecksum(table.name, ...both);
      rows += both[0].rows;
    }
    await this.source.client.query('commit');
    return rows;
  }

  /** Throws if the source was altered by hand, which the lock on migrations cannot prevent. */
  async checkUnaltered(): Promise<void> {
    const { client, placement, key, schema, tables } = this.source;
    if (JSON.stringify(await describeTables(client, schema)) !== JSON.stringify(tables))
      throw new LeaseholdError('CONFLICT', 'The tables were altered during the move.');
    await checkNoOutsideDependents(client, placement, key);
    this.leftOut = (await compare(this.source, this.target, this.#withoutExtras)).extras;
  }

  /** The number and size of the logged changes that have not been taken yet. */
  async backlog(): Promise<{ changes: number; bytes: number }> {
    const { rows } = await this.source.client.query<{ changes: number; bytes: number }>(
      `select count(*)::float8 as changes, coalesce(sum(octet_length(image)), 0)::float8 as bytes
       from ${this.#changes}`,
    );
    return rows[0] ?? { changes: 0, bytes: 0 };
  }

  /**
   * Moves the logged changes to the target's stages, and returns their number. `apply` must follow.
   */
  async take(): Promise<number> {
    const count = await this.#stage(await this.#netChanges());
    await this.#finishTaking();
    return count;
  }

  /** Like `take`, but uses only the source's connection. Check the `backlog` first. */
  async takeIntoMemory(): Promise<void> {
    const held: TableChanges[] = [];
    for (const { table, read } of await this.#netChanges()) {
      const chunks: Buffer[] = [];
      for await (const chunk of read()) chunks.push(chunk);
      held.push({ table, read: () => Readable.from(chunks) });
    }
    await this.#finishTaking();
    this.#held = held;
  }

  /**
   * Applies the changes that were taken, commits, and raises the target's sequences. It uses only
   * the target's connection. Every round raises them, so that the one in the pause has little to do.
   */
  async apply(): Promise<void> {
    if (this.#held) await this.#stage(this.#held);
    this.#held = undefined;
    if (this.#staged.length > 0) await applyChanges(this.target, this.#staged);
    await this.#sequences.noteIds(this.#staged, (table, column) =>
      selectStaged(this.target, table, column),
    );
    await this.target.client.query('commit');
    if (this.#positions) await this.#sequences.raise(this.#positions);
    this.#positions = undefined;
  }

  async #finishTaking(): Promise<void> {
    const { client, query, sequences } = this.source;
    await client.query('commit');
    this.#positions = await readPositions(query, sequences);
  }

  /** Takes the changes from the log. They can be read until the caller commits on the source. */
  async #netChanges(): Promise<TableChanges[]> {
    const { source } = this;
    await source.client.query(`${SNAPSHOT};
      create temp table pg_temp.leasehold_taken on commit drop as
      with taken as (delete from ${this.#changes} returning relation, sign, image)
      select relation, image, sum(sign) as net from taken group by relation, image having sum(sign) <> 0`);
    const { rows } = await source.client.query<{ oid: string; name: string }>(
      'select distinct relation::text as oid, relation::regclass::text as name from pg_temp.leasehold_taken',
    );
    return rows.flatMap(({ oid, name }) => {
      const [table, origin] =
        [...this.#origins].find(([, { leaves }]) => leaves.some((leaf) => leaf.oid === oid)) ?? [];
      const leaf = origin?.leaves.find((candidate) => candidate.oid === oid);
      if (!table && this.#withoutExtras) return [];
      if (!table || !leaf) throw missingTableError(name);
      const select = `select c.net > 0, ${stagedValues(table)}
        from (select net, image::${leaf.sql} as parsed from pg_temp.leasehold_taken where relation = ${oid} offset 0) c,
          lateral (select (c.parsed).*) t, generate_series(1, abs(c.net))`;
      return { table, read: () => copyOut(source, select) };
    });
  }

  /** Stages the changes in the target, in a transaction that is left open. Returns their number. */
  async #stage(changes: TableChanges[]): Promise<number> {
    const { target } = this;
    await beginWithResidentLock(target, this.#move);
    let count = 0;
    for (const { table, read } of changes)
      count += await copyIn(target, await createStage(target, table), read());
    this.#staged = [...new Set(changes.map(({ table }) => table))];
    return count;
  }
}
