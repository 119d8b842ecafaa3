import type pg from 'pg';
import { LeaseholdError } from '../errors.ts';
import { settlesWithin } from '../scheduling/settles-within.ts';
import { needsNoTransaction, refusesTransactions } from './database-errors.ts';
import { OwnerSession, type QueryResult } from './owner-session.ts';
import { splitStatements } from './split-statements.ts';
import { codeOf } from './sql-lexer.ts';
import { transactionCommand, type Row } from './statement.ts';
import { UnsyncedStatement } from './unsynced-statement.ts';

const PIN = `begin; set idle_in_transaction_session_timeout = 0;
  select pg_catalog.set_config('transaction_timeout', '0', false)
  where pg_catalog.current_setting('transaction_timeout', true) is not null;
  commit; begin`;
/** A COMMIT that failed would skip the BEGIN, so deferred constraints are checked before it. */
const COMMIT = 'set constraints all immediate; commit; begin';
const ROLLBACK = 'rollback; begin';
/** What `discard all` does, which cannot share a message with the rollback. It spares the pooler's own prepared statements. */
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
 * A session through a pooler in transaction mode. A pooler takes its server connection back when it
 * sees it outside a transaction, so every message here ends inside one: a commit is sent as
 * `commit; begin`. If the client dies, the pooler closes that connection and its state goes with it.
 */
export class PinnedSession extends OwnerSession {
  /** Whether the open transaction is the caller's. Otherwise it only holds the connection. */
  #callersTransaction = false;
  #tail: Promise<unknown> = Promise.resolve();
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
    const result = this.#tail.then(() => this.#script(text, values));
    this.#tail = result.catch(() => {});
    return result as Promise<QueryResult<R>>;
  }

  override reset(): Promise<boolean> {
    return this.client.query(RESET).then(
      () => true,
      () => false,
    );
  }

  async #script(text: string, values: unknown[] | undefined): Promise<QueryResult<Row>> {
    const statements = splitStatements(text);
    if (!statements.some(transactionCommand))
      return this.#run(text, values, statements.length === 1);
    let result: QueryResult<Row> | undefined;
    for (const statement of statements) {
      const command = transactionCommand(statement);
      result = await (command ? this.#control(command, statement) : this.#run(statement, [], true));
    }
    return result as QueryResult<Row>;
  }

  /** Outside the caller's transaction the text commits by itself, as on a direct connection. */
  async #run(
    text: string,
    values: unknown[] | undefined,
    single: boolean,
  ): Promise<QueryResult<Row>> {
    if (this.#callersTransaction) return super.query(text, values);
    try {
      const result = await super.query(text, values);
      await super.query(COMMIT);
      return result;
    } catch (error) {
      await this.#recover();
      if (!single || !needsNoTransaction(error)) throw error;
      return UnsyncedStatement.run(this.client, text, values, this.#waitMs, () =>
        needsDirectAddress('This pooler cannot run a statement outside a transaction.'),
      );
    }
  }

  async #control(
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

  /** Rolls back after an error. If the pooler has let go of the session, nothing more may run. */
  async #recover(): Promise<void> {
    if (super.inTransaction) await super.query(ROLLBACK).catch(() => this.destroy());
    else this.destroy();
  }
}
