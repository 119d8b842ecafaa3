import pg from 'pg';
import type { Row } from './statement.ts';

export interface QueryResult<R> {
  rows: R[];
  rowCount: number | null;
  command: string;
}

/** A session for work outside leases. Its settings and advisory locks last until it is given back. */
export class OwnerSession {
  protected readonly client: pg.Client;

  constructor(client: pg.Client) {
    this.client = client;
  }

  get inTransaction(): boolean {
    return this.client.getTransactionStatus() !== 'I';
  }

  /** Of several statements in one text, it gives the result of the last. */
  async query<R = Row>(text: string, values?: unknown[]): Promise<QueryResult<R>> {
    try {
      return [await this.client.query(text, values)].flat().at(-1) as QueryResult<R>;
    } catch (error) {
      if (error instanceof pg.DatabaseError) await this.#statusAfterError();
      throw error;
    }
  }

  /** Starts a COPY. The caller has a transaction open. */
  copy<T extends pg.Submittable>(stream: T): T {
    return this.client.query(stream);
  }

  /** Closes the socket. The server rolls back, and frees the session's locks. */
  destroy(): void {
    this.client.connection.stream.destroy();
  }

  /** Discards all that the work has left. False if the connection must not be used again. */
  async reset(): Promise<boolean> {
    if (this.inTransaction) return false;
    return this.client.query('discard all').then(
      () => true,
      () => false,
    );
  }

  /** `pg` reports an error before the message that tells what became of the transaction. */
  #statusAfterError(): Promise<void> {
    const { connection, readyForQuery } = this.client as pg.Client & { readyForQuery: boolean };
    if (readyForQuery || connection.stream.destroyed) return Promise.resolve();
    return new Promise((resolve) => {
      const done = (): void => {
        connection.off('readyForQuery', done).off('end', done);
        resolve();
      };
      connection.on('readyForQuery', done).on('end', done);
    });
  }
}
