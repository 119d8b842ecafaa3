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

const toWire = (value: unknown): ReturnType<typeof prepareValue> =>
  typeof value === 'string' ? value : prepareValue(value);

const close = (name: string): Buffer => serialize.close({ type: 'S', name });

/** Copies a message out of Node's pool of buffers, of which it would otherwise pin a whole block. */
function toKeep(message: Buffer): Buffer {
  const copy = Buffer.alloc(message.length);
  message.copy(copy);
  return copy;
}

/** How a batch ended. `error` is set unless every statement and the final Sync succeeded. */
export interface BatchOutcome {
  result: Result;
  /** How many of the statements succeeded. */
  completed: number;
  /** The command tag of the statement after the main one, such as `SELECT 0`. */
  nextTag: string | undefined;
  /**
   * Set if the main statement did not run because of its type guard: `changed` if the tables have
   * changed since it was prepared, and `unusable` if the guard could not be prepared.
   */
  guardFailure: 'changed' | 'unusable' | undefined;
  error: Error | undefined;
}

/**
 * Several statements that are sent in one socket write and end with one Sync message, so they share
 * a round trip and an implicit transaction. Only the rows of the statement at `mainIndex` are kept.
 * `pg` or an `AnswerRouter` calls the `handle…` methods as the replies arrive.
 */
export class Batch implements pg.Submittable, Instrumented {
  readonly name = '';
  callback = NO_SPAN;
  readonly messages: readonly Buffer[];
  /** Set by a caller who has already waited for the end of the event loop's turn. */
  writesAtOnce = false;
  readonly #result: Result = { rows: [], command: '', rowCount: 0 };
  #completed = 0;
  #nextTag: string | undefined;
  #guardFailure: BatchOutcome['guardFailure'];
  #awaitsGuard = false;
  readonly #mainIndex: number;
  readonly #statements: readonly Statement[];
  readonly #main: Statement | undefined;
  readonly #prepared: (PreparedStatement | undefined)[];
  /** The statements that this batch prepares. */
  readonly #parses: PreparedStatement[] = [];
  readonly #onSettled: (outcome: BatchOutcome) => void;
  #columns: ResultColumn[] = [];

  constructor(
    statements: readonly Statement[],
    mainIndex: number,
    cache: StatementCache | undefined,
    settle: (outcome: BatchOutcome) => void,
  ) {
    this.#mainIndex = mainIndex;
    this.#statements = statements;
    this.#main = statements[mainIndex];
    this.#onSettled = settle;
    // The values are converted first, so that one that throws leaves the cache unchanged.
    const values = statements.map((statement) => statement.values?.map(toWire));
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
        if (prepared) {
          parts.push(close(name));
          this.#parses.push(prepared);
          prepared.parsesInFlight++;
        }
        parts.push(serialize.parse({ name, text, types: getsSpare ? [TEXT_TYPE] : [] }));
      }
      const bound = getsSpare ? [null] : values[index];
      if (prepared && !bound) {
        prepared.bindMessage ??= toKeep(serialize.bind({ statement: name }));
        parts.push(prepared.bindMessage);
      } else parts.push(serialize.bind({ statement: name, values: bound }));
      if (index === mainIndex) {
        const hasFinalColumns = prepared?.ready && prepared.parsesInFlight === 0;
        const known = hasFinalColumns && cache?.keepsColumns && prepared.columns;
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
    this.messages = parts;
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
    if (this.writesAtOnce) writeBatches(stream, [this]);
    else setImmediate(() => writeBatches(stream, [this]));
  }

  handleRowDescription({ fields }: { fields: pg.FieldDef[] }): void {
    if (this.#awaitsGuard) {
      this.#awaitsGuard = false;
      return;
    }
    this.#columns = fields.map(resultColumn);
    if (this.#main?.unparsed) this.#result.unparsed = { columns: this.#columns, rows: [] };
  }

  handleDataRow({ fields }: { fields: TextRow }): void {
    if (this.#completed !== this.#mainIndex)
      return this.#statements[this.#completed]?.onRow?.(fields);
    const { rows, unparsed } = this.#result;
    if (unparsed) unparsed.rows.push(fields);
    else rows.push(parseRow(this.#columns, fields));
  }

  handleCommandComplete({ text }: { text: string }): void {
    const prepared = this.#prepared[this.#completed];
    if (prepared) prepared.ready = true;
    if (this.#completed === this.#mainIndex + 1) this.#nextTag = text;
    const isMain = this.#completed === this.#mainIndex;
    this.#completed++;
    if (!isMain) return;
    if (prepared) prepared.columns = this.#columns;
    const space = text.indexOf(' ');
    this.#result.command = space < 0 ? text : text.slice(0, space);
    this.#result.rowCount = Number(text.slice(text.lastIndexOf(' ') + 1)) || 0;
  }

  handleEmptyQuery(): void {
    this.#completed++;
  }

  handleCopyData(): void {}

  handleCopyInResponse(connection: pg.Connection): void {
    connection.stream.destroy(new Error('COPY cannot be sent on a lease.'));
  }

  handleReadyForQuery(): void {
    this.settle();
  }

  handleError(error: Error, connection: pg.Connection): void {
    if (!(error instanceof pg.DatabaseError) || connection.stream.destroyed) {
      return this.settle(error);
    }
    this.noteError(error);
    // Wait for the next event, which tells whether the connection survived the error and whether a
    // transaction is still open.
    const settle = (): void => {
      connection.off('readyForQuery', settle).off('end', settle);
      this.settle(error);
    };
    connection.on('readyForQuery', settle).on('end', settle);
  }

  /** Records what the server's error says about the statement that was running, and returns it. */
  noteError(error: Error): Error {
    const prepared = this.#prepared[this.#completed];
    const inGuard = this.#awaitsGuard && this.#completed === this.#mainIndex;
    if (prepared && inGuard && GUARD_REFUSED.test(sqlStateOf(error) ?? '')) {
      // A pooler may have the guard from earlier, although this connection has just prepared it.
      prepared.unguardable = !prepared.ready && !isStalePlan(error);
      this.#guardFailure = prepared.unguardable ? 'unusable' : 'changed';
    }
    // In a pipeline, an earlier batch may have marked as ready what this one has just replaced.
    if (prepared && (this.#guardFailure || isStalePlan(error) || this.#parses.includes(prepared)))
      prepared.ready = false;
    return error;
  }

  /** The messages that prepare the statement's type guard together with it, and then check it. */
  #checkTypes(prepared: PreparedStatement, text: string): Buffer[] {
    if (!prepared.ready) prepared.guard = typeGuardFor(text, prepared.name);
    if (!prepared.guard) return [];
    this.#awaitsGuard = true;
    prepared.guardMessage ??= toKeep(serialize.describe({ type: 'S', name: guardName(prepared) }));
    if (prepared.ready) return [prepared.guardMessage];
    const name = guardName(prepared);
    return [close(name), serialize.parse({ name, text: prepared.guard }), prepared.guardMessage];
  }

  settle(error?: Error): void {
    for (const prepared of this.#parses.splice(0)) prepared.parsesInFlight--;
    endSpan(this, error, this.#result);
    this.#onSettled({
      result: this.#result,
      completed: this.#completed,
      nextTag: this.#nextTag,
      guardFailure: this.#guardFailure,
      error,
    });
  }
}

/** Sends the batches in one write. */
export function writeBatches(stream: pg.Connection['stream'], batches: readonly Batch[]): void {
  const messages: Buffer[] = [];
  for (const batch of batches) for (const message of batch.messages) messages.push(message);
  if (stream.writable && messages.length > 0) stream.write(Buffer.concat(messages));
}
