import pg from 'pg';
import { serialize } from 'pg-protocol';
import { setImmediate } from '../timers.ts';
import { isStalePlan, sqlStateOf } from './database-errors.ts';
import { endSpan, NO_SPAN, type Instrumented } from './pg-instrumentation.ts';
import { prepareValue } from './prepare-value.ts';
import { parseRow, resultColumn, type ResultColumn, type TextRow } from './result-column.ts';
import type { Result, Statement } from './statement.ts';
import type { PreparedStatement, StatementCache } from './statement-cache.ts';
import { guardName, typeGuardFor } from './type-guard.ts';
import { withoutValues } from './without-values.ts';

const DESCRIBE = serialize.describe({ type: 'P' });
const EXECUTE = serialize.execute();
const SYNC = serialize.sync();
/** The errors that say a type guard no longer fits the tables, or never did. */
const GUARD_REFUSED = /^(?:0A000|26000|3F000|42|54)/;

const MAY_HAVE_PARAMETER = /\$\d/;
const TEXT_TYPE = 25;

const close = (name: string): Buffer => serialize.close({ type: 'S', name });

/**
 * Several statements that are sent in one socket write and end with one Sync message, so they share
 * a round trip and an implicit transaction. Only the rows of the statement at `mainIndex` are kept.
 * `pg` calls the `handle…` methods as the replies arrive.
 */
export class Batch implements pg.Submittable, Instrumented {
  readonly name = '';
  callback = NO_SPAN;
  readonly result: Result = { rows: [], command: '', rowCount: 0 };
  /** How many of the statements have succeeded so far. */
  completed = 0;
  /** The command tag of the statement after the main one, such as `SELECT 0`. */
  nextTag: string | undefined;
  /**
   * Set if the main statement did not run because of its type guard: `changed` if the tables have
   * changed since it was prepared, and `unusable` if the guard could not be prepared.
   */
  guardFailure: 'changed' | 'unusable' | undefined;
  #awaitsGuard = false;
  readonly #mainIndex: number;
  readonly #statements: readonly Statement[];
  readonly #main: Statement | undefined;
  readonly #prepared: (PreparedStatement | undefined)[];
  readonly #message: Buffer;
  readonly #onSettled: (error?: Error) => void;
  #columns: ResultColumn[] = [];

  constructor(
    statements: readonly Statement[],
    mainIndex: number,
    cache: StatementCache | undefined,
    settle: (error?: Error) => void,
  ) {
    this.#mainIndex = mainIndex;
    this.#statements = statements;
    this.#main = statements[mainIndex];
    this.#onSettled = settle;
    // The values are converted first, so that one that throws leaves the cache unchanged.
    const values = statements.map((statement) => statement.values?.map((v) => prepareValue(v)));
    const parts: Buffer[] = [];
    this.#prepared = statements.map(({ text, prepare, replannable }, index) => {
      const cached = prepare ? cache?.get(text) : undefined;
      const prepared = cached?.unguardable ? undefined : cached;
      const name = prepared?.name ?? '';
      if (prepared && index === mainIndex && values[index]?.length)
        parts.push(...this.#checkTypes(prepared, text));
      const getsSpare = replannable && !values[index]?.length && !MAY_HAVE_PARAMETER.test(text);
      if (!prepared?.ready) {
        // The name may exist already, if an earlier batch failed after its Parse. Closing a name
        // that does not exist is harmless.
        if (prepared) parts.push(close(name));
        parts.push(serialize.parse({ name, text, types: getsSpare ? [TEXT_TYPE] : [] }));
      }
      parts.push(serialize.bind({ statement: name, values: getsSpare ? [null] : values[index] }));
      if (index === mainIndex) {
        const known = prepared?.ready && cache?.keepsColumns && prepared.columns;
        if (known) this.#columns = known;
        else parts.push(DESCRIBE);
      }
      parts.push(EXECUTE);
      return prepared;
    });
    // Evicted statements are closed first, because the server skips everything after an error.
    for (const evicted of cache?.takeEvicted(this.#prepared) ?? []) {
      parts.unshift(close(evicted.name));
      if (evicted.guard) parts.unshift(close(guardName(evicted)));
    }
    parts.push(SYNC);
    this.#message = Buffer.concat(parts);
  }

  /** Read only if `pg` is instrumented. */
  get text(): string {
    return this.#main ? withoutValues(this.#main).trim() : '';
  }

  /**
   * Writes after the current turn of the event loop. A write wakes the PostgreSQL backend, which
   * may take over our CPU core, so it is faster to finish the pending JavaScript first.
   */
  submit({ stream }: pg.Connection): void {
    setImmediate(() => {
      if (stream.writable) stream.write(this.#message);
    });
  }

  handleRowDescription({ fields }: { fields: pg.FieldDef[] }): void {
    if (this.#awaitsGuard) {
      this.#awaitsGuard = false;
      return;
    }
    this.#columns = fields.map(resultColumn);
    if (this.#main?.unparsed) this.result.unparsed = { columns: this.#columns, rows: [] };
  }

  handleDataRow({ fields }: { fields: TextRow }): void {
    if (this.completed !== this.#mainIndex)
      return this.#statements[this.completed]?.onRow?.(fields);
    const { rows, unparsed } = this.result;
    if (unparsed) unparsed.rows.push(fields);
    else rows.push(parseRow(this.#columns, fields));
  }

  handleCommandComplete({ text }: { text: string }): void {
    const prepared = this.#prepared[this.completed];
    if (prepared) prepared.ready = true;
    if (this.completed === this.#mainIndex + 1) this.nextTag = text;
    const isMain = this.completed === this.#mainIndex;
    this.completed++;
    if (!isMain) return;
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
    const inGuard = this.#awaitsGuard && this.completed === this.#mainIndex;
    if (prepared && inGuard && GUARD_REFUSED.test(sqlStateOf(error) ?? '')) {
      // A pooler may have the guard from earlier, although this connection has just prepared it.
      prepared.unguardable = !prepared.ready && !isStalePlan(error);
      this.guardFailure = prepared.unguardable ? 'unusable' : 'changed';
    }
    if (prepared && (this.guardFailure || isStalePlan(error))) prepared.ready = false;
    // Wait for the next event, which tells whether the connection survived the error and whether a
    // transaction is still open.
    const settle = (): void => {
      connection.off('readyForQuery', settle).off('end', settle);
      this.#settle(error);
    };
    connection.on('readyForQuery', settle).on('end', settle);
  }

  /** The messages that prepare the statement's type guard together with it, and then check it. */
  #checkTypes(prepared: PreparedStatement, text: string): Buffer[] {
    if (!prepared.ready) prepared.guard = typeGuardFor(text, prepared.name);
    if (!prepared.guard) return [];
    this.#awaitsGuard = true;
    const name = guardName(prepared);
    const check = serialize.describe({ type: 'S', name });
    if (prepared.ready) return [check];
    return [close(name), serialize.parse({ name, text: prepared.guard }), check];
  }

  #settle(error?: Error): void {
    endSpan(this, error, this.result);
    this.#onSettled(error);
  }
}
