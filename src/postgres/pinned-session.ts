import type pg from 'pg';
import { LeaseholdError } from '../errors.ts';
import { settlesWithin } from '../scheduling/settles-within.ts';
import { transactionCommand } from './classify-statement.ts';
import { needsNoTransaction, refusesTransactions } from './database-errors.ts';
import { OwnerSession, type QueryResult } from './owner-session.ts';
import { splitStatements } from './split-statements.ts';
import { codeOf } from './sql-lexer.ts';
import type { Row } from './statement.ts';
import { UnsyncedStatement } from './unsynced-statement.ts';

/**
 * Opens the transaction that holds the server connection, with the timeouts that would end it
 * turned off. `transaction_timeout` exists from PostgreSQL 17 on.
 */
const PIN = `begin; set idle_in_transaction_session_timeout = 0;
  select pg_catalog.set_config('transaction_timeout', '0', false)
  where pg_catalog.current_setting('transaction_timeout', true) is not null;
  commit; begin`;
/** A failed COMMIT would skip the BEGIN after it, so deferred constraints are checked first. */
const COMMIT = 'set constraints all immediate; commit; begin';
const ROLLBACK = 'rollback; begin';
/**
 * Does the work of `discard all`, which cannot be sent in one message with the rollback. Only
 * statements made with SQL's PREPARE are deallocated, because the pooler relies on the others.
 */
const RESET = `rollback; close all; reset role; reset all; set client_encoding = 'UTF8'; unlisten *;
  select pg_catalog.pg_advisory_unlock_all(); discard temp; discard sequences;
  do $$ declare kept text; begin
    for kept in select name from pg_catalog.pg_prepared_statements where from_sql loop
      execute pg_catalog.format('deallocate %I', kept);
    end loop;
  end $$`;

export function needsDirectAddress(problem: string): LeaseholdError {
  const remedy = `Give the server's direct address as "url", in place of the pooler's.`;
  return new LeaseholdError('CONFLICT', `${problem} ${remedy}`);
}

/**
 * An owner session through a pooler in transaction mode. The pooler takes its server connection
 * back as soon as no transaction is open, so every message sent here leaves one open: a commit is
 * sent as `commit; begin`. If the client dies, the pooler closes that server connection, which
 * discards its settings and locks.
 */
export class PinnedSession extends OwnerSession {
  /**
   * Whether the caller began the open transaction. If not, it is open only to keep the connection.
   */
  #callersTransaction = false;
  #lastQuery: Promise<unknown> = Promise.resolve();
  readonly #waitMs: number;

  static async open(client: pg.Client, waitMs: number): Promise<PinnedSession> {
    const pinned = client.query(PIN);
    if (!(await settlesWithin(waitMs, pinned))) {
      client.connection.stream.destroy();
      throw needsDirectAddress(
        `The pooler gave no server connection within ${waitMs} ms. Its pool may be too small.`,
      );
    }
    await pinned.catch((error: unknown) => {
      throw refusesTransactions(error)
        ? needsDirectAddress('The pooler allows no transactions.')
        : error;
    });
    return new PinnedSession(client, waitMs);
  }

  private constructor(client: pg.Client, waitMs: number) {
    super(client);
    this.#waitMs = waitMs;
  }

  override get inTransaction(): boolean {
    return this.#callersTransaction;
  }

  override query<R = Row>(text: string, values?: unknown[]): Promise<QueryResult<R>> {
    const result = this.#lastQuery.then(() => this.#runScript(text, values));
    this.#lastQuery = result.catch(() => {});
    return result as Promise<QueryResult<R>>;
  }

  override reset(): Promise<boolean> {
    return this.client.query(RESET).then(
      () => true,
      () => false,
    );
  }

  async #runScript(text: string, values: unknown[] | undefined): Promise<QueryResult<Row>> {
    const statements = splitStatements(text);
    if (!statements.some(transactionCommand))
      return this.#run(text, values, statements.length === 1);
    let result: QueryResult<Row> | undefined;
    for (const statement of statements) {
      const command = transactionCommand(statement);
      result = await (command
        ? this.#runTransactionCommand(command, statement)
        : this.#run(statement, [], true));
    }
    return result as QueryResult<Row>;
  }

  /** Outside the caller's transaction, the text is committed at once, as on a direct connection. */
  async #run(
    text: string,
    values: unknown[] | undefined,
    isSingleStatement: boolean,
  ): Promise<QueryResult<Row>> {
    if (this.#callersTransaction) return super.query(text, values);
    try {
      const result = await super.query(text, values);
      await super.query(COMMIT);
      return result;
    } catch (error) {
      await this.#recover();
      if (!isSingleStatement || !needsNoTransaction(error)) throw error;
      return UnsyncedStatement.run(this.client, text, values, this.#waitMs, () =>
        needsDirectAddress('This pooler cannot run a statement outside a transaction.'),
      );
    }
  }

  async #runTransactionCommand(
    command: 'begin' | 'commit' | 'rollback',
    text: string,
  ): Promise<QueryResult<Row>> {
    const result = { rows: [], rowCount: null, command: command.toUpperCase() };
    if (command === 'begin') {
      if (!this.#callersTransaction) await super.query(`commit; ${text}`);
      this.#callersTransaction = true;
      return result;
    }
    const words = [...codeOf(text)].map((token) => token.text).join(' ');
    this.#callersTransaction = words.endsWith('and chain');
    const rollsBack = command === 'rollback' || this.client.getTransactionStatus() === 'E';
    try {
      await super.query(rollsBack ? ROLLBACK : COMMIT);
    } catch (error) {
      await this.#recover();
      throw error;
    }
    return rollsBack ? { ...result, command: 'ROLLBACK' } : result;
  }

  /**
   * Rolls back after an error. If no transaction is open, the pooler has taken the server
   * connection back. The socket is then destroyed, so that nothing runs on a different session.
   */
  async #recover(): Promise<void> {
    if (super.inTransaction) await super.query(ROLLBACK).catch(() => this.destroy());
    else this.destroy();
  }
}
