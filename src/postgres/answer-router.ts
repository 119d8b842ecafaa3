import type pg from 'pg';
import { writeBatches, type Batch } from './batch.ts';

/**
 * Sends batches without waiting for the answers to earlier ones, and gives each its own answer.
 *
 * It goes around `pg.Client`, which hears nothing of them. Tracing libraries wrap `client.query`, and
 * may put a query of their own ahead of a batch. Each answer would then go to the wrong batch.
 */
export class AnswerRouter {
  readonly #wire: pg.Connection;
  /** The first is the one that the server's messages are about. */
  readonly #unanswered: Batch[] = [];
  #error: Error | undefined;

  constructor(wire: pg.Connection) {
    this.#wire = wire;
    const emit = wire.emit.bind(wire);
    wire.emit = (event: string | symbol, ...values: unknown[]): boolean => {
      const [head] = this.#unanswered;
      if (head && this.#route(head, event, values[0] as never)) return true;
      // The client comes first, so that the connection counts as lost when the batches settle.
      const wasHeard = emit(event, ...values);
      if (event === 'error' || event === 'end') this.#failAll();
      return wasHeard;
    };
  }

  get busy(): boolean {
    return this.#unanswered.length > 0;
  }

  /** Only while the connection is open, and the client runs no query. */
  send(batches: readonly Batch[]): void {
    this.#unanswered.push(...batches);
    writeBatches(this.#wire.stream, batches);
  }

  /** Returns false for a message that is the client's, such as a notice. */
  #route(head: Batch, event: string | symbol, message: never): boolean {
    try {
      if (event === 'dataRow') head.handleDataRow(message);
      else if (event === 'commandComplete') head.handleCommandComplete(message);
      else if (event === 'rowDescription') head.handleRowDescription(message);
      else if (event === 'errorMessage') this.#error ??= head.noteError(message);
      else if (event === 'readyForQuery') this.#settleHead();
      else return event === 'parseComplete';
    } catch (error) {
      // An application's type parser has thrown. If that reached the parser of messages, it would
      // read this packet again, and give its first answers to later batches.
      this.#wire.stream.destroy();
      this.#wire.emit('error', error);
    }
    return true;
  }

  #settleHead(): void {
    const error = this.#error;
    this.#error = undefined;
    this.#unanswered.shift()?.settle(error);
  }

  #failAll(): void {
    while (this.busy) {
      this.#error ??= new Error('The connection was closed.');
      this.#settleHead();
    }
  }
}
