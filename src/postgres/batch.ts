import { createRequire } from 'node:module';
import pg from 'pg';
import { serialize } from 'pg-protocol';
import { NO_SUCH_STATEMENT } from './database-errors.ts';
import type { Result, Row, Statement } from './statement.ts';
import type { Prepared, StatementCache } from './statement-cache.ts';

export const { prepareValue } = createRequire(import.meta.url)('pg/lib/utils.js') as {
  prepareValue: (value: unknown) => string | Buffer | null;
};

const DESCRIBE = serialize.describe({ type: 'P' });
const EXECUTE = serialize.execute();
const SYNC = serialize.sync();

type Parser = (text: string) => unknown;
export type Columns = { name: string; parse: Parser }[];

const builtIn = pg.types.getTypeParser as (oid: number) => Parser;
const TEXT = 25;
const TEXT_ARRAY = 1009;
const DATES = new Set([1082, 1114, 1184, 1186]);
const DATE_ARRAYS = new Set([1182, 1115, 1185, 1187]);

/** Dates and intervals stay text, which is how the ORM expects them. */
function parserFor(oid: number): Parser {
  return builtIn(DATES.has(oid) ? TEXT : DATE_ARRAYS.has(oid) ? TEXT_ARRAY : oid);
}

/**
 * Statements that travel in one write under one Sync, and so share a round trip and a transaction.
 * Only the rows of the main one are kept. `pg` drives the `handle…` methods.
 */
export class Batch implements pg.Submittable {
  readonly result: Result = { rows: [], command: '', rowCount: 0 };
  /** How many statements have run to their end. */
  completed = 0;
  /** The command tag of the statement after the main one, such as `SELECT 0`. */
  nextTag: string | undefined;
  readonly #main: number;
  readonly #prepared: (Prepared | undefined)[];
  readonly #message: Buffer;
  readonly #settle: (error?: Error) => void;
  #columns: Columns = [];

  constructor(
    statements: readonly Statement[],
    main: number,
    cache: StatementCache | undefined,
    settle: (error?: Error) => void,
  ) {
    this.#main = main;
    this.#settle = settle;
    // Values are converted first: one that throws must not leave a message half built.
    const values = statements.map((statement) => statement.values?.map((v) => prepareValue(v)));
    const parts: Buffer[] = [];
    this.#prepared = statements.map(({ text, prepare }, index) => {
      const prepared = prepare ? cache?.get(text) : undefined;
      const name = prepared?.name ?? '';
      if (!prepared?.ready) {
        // An earlier batch may have failed after its Parse. Closing an unknown name is harmless.
        if (prepared) parts.push(serialize.close({ type: 'S', name }));
        parts.push(serialize.parse({ name, text }));
      }
      parts.push(serialize.bind({ statement: name, values: values[index] }));
      if (index === main) {
        const known = prepared?.ready && cache?.keepsColumns && prepared.columns;
        if (known) this.#columns = known;
        else parts.push(DESCRIBE);
      }
      parts.push(EXECUTE);
      return prepared;
    });
    // In front, where no error can skip them.
    for (const { name } of cache?.takeEvicted(this.#prepared) ?? []) {
      parts.unshift(serialize.close({ type: 'S', name }));
    }
    parts.push(SYNC);
    this.#message = Buffer.concat(parts);
  }

  /** A write wakes a backend, which may take our core. Finishing this turn's work first is faster. */
  submit({ stream }: pg.Connection): void {
    setImmediate(() => stream.writable && stream.write(this.#message));
  }

  handleRowDescription({ fields }: { fields: pg.FieldDef[] }): void {
    this.#columns = fields.map(({ name, dataTypeID }) => ({ name, parse: parserFor(dataTypeID) }));
  }

  handleDataRow({ fields }: { fields: (string | null)[] }): void {
    if (this.completed !== this.#main) return;
    const row: Row = {};
    let index = 0;
    for (const { name, parse } of this.#columns) {
      const text = fields[index++];
      row[name] = typeof text === 'string' ? parse(text) : null;
    }
    this.result.rows.push(row);
  }

  handleCommandComplete({ text }: { text: string }): void {
    const prepared = this.#prepared[this.completed];
    if (prepared) prepared.ready = true;
    if (this.completed === this.#main + 1) this.nextTag = text;
    if (this.completed++ !== this.#main) return;
    if (prepared) prepared.columns = this.#columns;
    const space = text.indexOf(' ');
    this.result.command = space < 0 ? text : text.slice(0, space);
    this.result.rowCount = Number(text.slice(text.lastIndexOf(' ') + 1)) || 0;
  }

  handleEmptyQuery(): void {
    this.completed++;
  }

  handleCopyData(): void {}

  handleCopyInResponse(connection: pg.Connection): void {
    connection.stream.destroy(new Error('COPY cannot be sent on a lease.'));
  }

  handleReadyForQuery(): void {
    this.#settle();
  }

  handleError(error: Error, connection: pg.Connection): void {
    if (!(error instanceof pg.DatabaseError) || connection.stream.destroyed) {
      return this.#settle(error);
    }
    const prepared = this.#prepared[this.completed];
    if (prepared && isStalePlan(error)) prepared.ready = false;
    // What follows the error tells whether the connection survived it, and in what state.
    const settle = (): void => {
      connection.off('readyForQuery', settle).off('end', settle);
      this.#settle(error);
    };
    connection.on('readyForQuery', settle).on('end', settle);
  }
}

/** The prepared statement is gone, or a migration changed its columns. Preparing again mends it. */
export function isStalePlan(error: unknown): boolean {
  if (!(error instanceof pg.DatabaseError)) return false;
  return error.code === NO_SUCH_STATEMENT || error.routine === 'RevalidateCachedQuery';
}
