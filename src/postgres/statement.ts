import type { ResultColumn, TextRow } from './result-column.ts';

export type Row = Record<string, unknown>;

/** Settings for the application's own policies, by name. See `assertSettable`. */
export type Variables = Readonly<Record<string, string>>;

export interface Statement {
  readonly text: string;
  readonly values?: readonly unknown[];
  /**
   * If the text is a script: its statements. They succeed or fail together, and give no rows. Each
   * is sent by itself, and PostgreSQL refuses one that turns out to be two.
   */
  readonly parts?: readonly string[];
  /** What the statement runs with, whichever variables its transaction has. */
  readonly variables?: Variables | undefined;
  /** Once it has aborted, the statement is no longer sent. */
  readonly signal?: AbortSignal | undefined;
  /** Whether a connection may keep it prepared. */
  readonly prepare?: boolean;
  /** The text without inlined values, for logs. */
  readonly label?: string;
  /**
   * The result of `looksLikePlainRead`, if the caller has cached it for a text that it sends often.
   */
  readonly plainRead?: boolean;
  /** Asks for the rows as the server's text, in `Result.unparsed`. Not for a prepared statement. */
  readonly unparsed?: boolean;
  /** Leaves a statement of Leasehold's own out of the tenant's metrics and traces. */
  readonly unreported?: boolean;
}

export interface UnparsedRows {
  columns: readonly ResultColumn[];
  rows: TextRow[];
}

export interface Result {
  rows: Row[];
  /** The first word of the command tag, such as `INSERT`. */
  command: string;
  rowCount: number;
  unparsed?: UnparsedRows;
}
