import { LeaseholdError, messageOf } from '../errors.ts';
import { clearTimeout, performance, setTimeout, type Timer } from '../timers.ts';
import { parseRow, type ResultColumn, type TextRow } from './result-column.ts';
import { Spool, type SpoolSpace } from './spool.ts';
import type { Result, Row, Statement, UnparsedRows } from './statement.ts';
import { streamLock } from './stream-lock.ts';
import type { Transaction } from './transaction.ts';

/** How often a stream asks whether anybody waits for its locks. A shorter stream never asks. */
const CHECK_MS = 500;
/** How long a stream may take to read its remaining rows into the spool. */
const SPOOL_LIMIT_MS = 60_000;
/** While spooling, the fetches double in size until one reaches any of these. */
const LARGE_FETCH = { rows: 1000, bytes: 2 ** 19, ms: 100 };

/**
 * Takes the stream lock, and asks who waits for this transaction. A move or a purge waits for an
 * advisory lock, and a migration for a table or a snapshot. Waits for rows are left out, because a
 * query that locks rows means to keep them. `case` runs the costly call only for waiters.
 */
const WHO_WAITS = `
  select not pg_catalog.pg_try_advisory_xact_lock_shared(${streamLock('$1::pg_catalog.text')})
      or coalesce(pg_catalog.bool_or(locktype = 'advisory'), false) as leaving,
    pg_catalog.count(*) > 0 as blocking
  from pg_catalog.pg_locks
  where case when not granted and locktype in ('advisory', 'relation', 'virtualxid')
    then pg_catalog.pg_backend_pid() = any(pg_catalog.pg_blocking_pids(pid)) end`;

/** The transaction that a stream has opened for itself, with its cursor declared. */
export interface StreamTransaction {
  readonly tenantKey: string;
  readonly idleLimitMs: number | undefined;
  readonly spoolSpace: SpoolSpace;
  /** Throws once the lease has ended. */
  assertLive(): void;
  fetch(rows: number, unparsed?: boolean): Promise<Result>;
  query(statement: Statement): Promise<Result>;
  savepoint(): Pick<Transaction, 'commit' | 'rollback'>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
  warn(message: string): void;
}

/**
 * Reads a cursor at its reader's pace, which may be slow, without keeping others waiting for its
 * transaction. When a move, a purge or a migration needs its locks, or it has been idle for too
 * long, it reads the remaining rows into a spool and commits. The reader notices nothing.
 */
export class CursorStream {
  readonly #transaction: StreamTransaction;
  readonly #chunkSize: number;
  readonly #checkTimer: Timer;
  #spool: Spool | undefined;
  #spooledColumns: readonly ResultColumn[] = [];
  #triedSpooling = false;
  #transactionEnded = false;
  /** Thrown to the reader once it has had the spooled rows. */
  #failure: Error | undefined;
  #lastTurn: Promise<unknown> = Promise.resolve();
  /** When the reader's last fetch ended, or infinity while one runs. */
  #idleSince = performance.now();

  constructor(transaction: StreamTransaction, chunkSize: number) {
    this.#transaction = transaction;
    this.#chunkSize = chunkSize;
    const checkMs = Math.min(CHECK_MS, transaction.idleLimitMs ?? Infinity);
    this.#checkTimer = setTimeout(() => void this.#check(), checkMs).unref();
  }

  get #idle(): boolean {
    return performance.now() - this.#idleSince >= (this.#transaction.idleLimitMs ?? Infinity);
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Row[]> {
    while (true) {
      // The end of the lease closes the stream, which must not look like the end of its rows.
      const rows = await this.#next().finally(() => this.#transaction.assertLive());
      if (!rows) return;
      yield rows;
    }
  }

  /** The next rows, or undefined after the last. */
  async #next(): Promise<Row[] | undefined> {
    while (true) {
      if (this.#spool?.empty === false) {
        const rows = JSON.parse((await this.#spool.shift()).toString()) as TextRow[];
        return rows.map((row) => parseRow(this.#spooledColumns, row));
      }
      if (this.#failure) throw this.#failure;
      if (this.#transactionEnded) return undefined;
      const rows = await this.#inTurn(() => this.#fetchForReader());
      if (rows) return rows;
    }
  }

  /** Frees the timer and the spool. The caller rolls the transaction back. */
  close(): void {
    this.#transactionEnded = true;
    clearTimeout(this.#checkTimer);
    this.#spool?.close();
    this.#spool = undefined;
  }

  /** Runs one use of the transaction after the other, so that the rows stay in order. */
  #inTurn<T>(work: () => Promise<T>): Promise<T | undefined> {
    const turn = this.#lastTurn.then(async () => {
      try {
        return this.#transactionEnded ? undefined : await work();
      } catch (error) {
        await this.#fail(error as Error);
        return undefined;
      }
    });
    this.#lastTurn = turn;
    return turn;
  }

  async #fetchForReader(): Promise<Row[] | undefined> {
    if (this.#spool?.empty === false) return undefined;
    this.#idleSince = Infinity;
    const { rows } = await this.#transaction.fetch(this.#chunkSize);
    this.#idleSince = performance.now();
    if (rows.length > 0) return rows;
    await this.#commit();
    return undefined;
  }

  async #commit(): Promise<void> {
    await this.#transaction.commit();
    this.#transactionEnded = true;
  }

  async #fail(error: Error): Promise<void> {
    this.#failure = error;
    this.#transactionEnded = true;
    await this.#transaction.rollback();
  }

  /** Lets go of the transaction if there is a reason to. It never rejects. */
  async #check(): Promise<void> {
    const { leaving, blocking } = (await this.#inTurn(() => this.#whoWaits())) ?? {};
    if (!this.#triedSpooling && (leaving || blocking || this.#idle)) await this.#spoolRest();
    if (leaving || this.#idle) await this.#inTurn(() => this.#cutOff(leaving ? 'leaving' : 'idle'));
    if (!this.#transactionEnded) this.#checkTimer.refresh();
  }

  /** A server may hide `pg_locks`. The stream then goes on as if nobody waited. */
  async #whoWaits(): Promise<Row | undefined> {
    const values = [this.#transaction.tenantKey];
    const savepoint = this.#transaction.savepoint();
    try {
      const { rows } = await this.#transaction.query({ text: WHO_WAITS, values, unreported: true });
      await savepoint.commit();
      return rows[0];
    } catch (error) {
      await savepoint.rollback();
      if (error instanceof LeaseholdError && error.code !== 'TIMEOUT') throw error;
      return undefined;
    }
  }

  /** Reads the remaining rows into the spool, and commits. If it cannot, the transaction stays. */
  async #spoolRest(): Promise<void> {
    this.#triedSpooling = true;
    const deadline = performance.now() + SPOOL_LIMIT_MS;
    let size = this.#chunkSize;
    let problem: string | undefined;
    const spoolChunk = async (): Promise<void> => {
      const started = performance.now();
      const { columns, rows } = (await this.#transaction.fetch(size, true))
        .unparsed as UnparsedRows;
      if (this.#transactionEnded) return;
      if (rows.length === 0) return this.#commit();
      // The server's text is stored, because a parsed value may not survive being serialized.
      const chunk = Buffer.from(JSON.stringify(rows));
      const quick = performance.now() - started < LARGE_FETCH.ms;
      if (quick && size < LARGE_FETCH.rows && chunk.length < LARGE_FETCH.bytes) size *= 2;
      this.#spooledColumns = columns;
      this.#spool ??= new Spool(this.#transaction.spoolSpace);
      await this.#spool.push(chunk).catch((error: unknown) => {
        problem = messageOf(error);
      });
    };
    while (!this.#transactionEnded && problem === undefined) {
      if (performance.now() < deadline) await this.#inTurn(spoolChunk);
      else problem = `reading them took longer than ${SPOOL_LIMIT_MS} ms`;
    }
    if (problem !== undefined)
      this.#transaction.warn(`a stream could not put its remaining rows into a file: ${problem}`);
  }

  /** Ends a stream that must let go and could not be spooled. */
  #cutOff(reason: 'leaving' | 'idle'): Promise<void> {
    this.close();
    const rest = 'and its remaining rows could not be put into a file. The log says why.';
    return this.#fail(
      reason === 'leaving'
        ? new LeaseholdError(
            'TENANT_UNAVAILABLE',
            `The stream was ended: its tenant is being moved or purged, ${rest}`,
          )
        : new LeaseholdError(
            'TRANSACTION_INVALID',
            `The stream was ended: it was not read for limits.idleTransactionMs, ${rest}`,
          ),
    );
  }
}
