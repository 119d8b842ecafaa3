import pg from 'pg';
import { serialize } from 'pg-protocol';
import { clearTimeout, setTimeout } from '../timers.ts';
import { endSpan, NO_SPAN, type Instrumented } from './pg-instrumentation.ts';
import { prepareValue } from './prepare-value.ts';
import type { QueryResult } from './owner-session.ts';
import type { Row } from './statement.ts';
import { withoutValues } from './without-values.ts';

const FLUSH = serialize.flush();
/** The COMMIT completes first, and the caller's statement second. */
const COMPLETED_AFTER_STATEMENT = 2;
const parserFor = pg.types.getTypeParser as (oid: number) => (text: string) => unknown;

const messagesFor = (text: string, values: unknown[] = []): Buffer[] => [
  serialize.parse({ text }),
  serialize.bind({ values: values.map((value) => prepareValue(value)) }),
  serialize.describe({ type: 'P' }),
  serialize.execute(),
];

/**
 * Runs a statement that cannot be in a transaction, such as `create index concurrently`, without
 * losing a pooler's server connection. It sends COMMIT, the statement and BEGIN, with no Sync until
 * the end. The server reports its transaction status only at a Sync, so the pooler never sees the
 * session outside a transaction.
 *
 * Recovering from an error would need a Sync, so an error closes the connection. `pg` calls the
 * `handle…` methods as the replies arrive.
 */
export class UnsyncedStatement implements pg.Submittable, Instrumented {
  readonly text: string;
  readonly name = '';
  callback = NO_SPAN;
  readonly #outcome = Promise.withResolvers<QueryResult<Row>>();
  readonly #result: QueryResult<Row> = { rows: [], rowCount: null, command: '' };
  readonly #writes: Buffer[][];
  #fields: pg.FieldDef[] = [];
  #completed = 0;

  /**
   * Rejects with `timeoutError()` if the COMMIT gets no answer within `waitMs`, as happens with a
   * pooler that forwards nothing until it sees a Sync.
   */
  static run(
    client: pg.Client,
    text: string,
    values: unknown[] | undefined,
    waitMs: number,
    timeoutError: () => Error,
  ): Promise<QueryResult<Row>> {
    const statement = client.query(new UnsyncedStatement(text, values));
    const timer = setTimeout(() => {
      if (statement.#completed === 0) statement.handleError(timeoutError(), client.connection);
    }, waitMs);
    return statement.#outcome.promise.finally(() => clearTimeout(timer));
  }

  private constructor(text: string, values: unknown[] | undefined) {
    this.text = withoutValues({ text });
    this.#writes = [
      [...messagesFor('commit'), FLUSH],
      [...messagesFor(text, values), FLUSH],
      [...messagesFor('begin'), serialize.sync()],
    ];
  }

  submit({ stream }: pg.Connection): void {
    const messages = this.#writes[this.#completed];
    if (messages) stream.write(Buffer.concat(messages));
  }

  handleRowDescription({ fields }: { fields: pg.FieldDef[] }): void {
    this.#fields = fields;
  }

  handleDataRow({ fields }: { fields: (string | null)[] }): void {
    const entries = this.#fields.map(({ name, dataTypeID }, index): [string, unknown] => {
      const text = fields[index];
      return [name, typeof text === 'string' ? parserFor(dataTypeID)(text) : null];
    });
    this.#result.rows.push(Object.fromEntries(entries));
  }

  handleCommandComplete({ text }: { text: string }, connection: pg.Connection): void {
    this.#completed++;
    if (this.#completed === COMPLETED_AFTER_STATEMENT)
      this.#result.command = text.split(' ')[0] ?? '';
    this.submit(connection);
  }

  handleReadyForQuery(): void {
    endSpan(this, undefined, this.#result);
    this.#outcome.resolve(this.#result);
  }

  handleError(error: Error, connection: pg.Connection): void {
    connection.stream.destroy();
    endSpan(this, error);
    // After a timeout, `pg` reports the closed socket as a second error.
    this.callback = NO_SPAN;
    this.#outcome.reject(error);
  }
}
