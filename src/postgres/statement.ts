import type { ResultColumn, TextRow } from './result-column.ts';

export type Row = Record<string, unknown>;

/** Settings for the application's own policies, by name. See `assertSettable`. */
export type Variables = Readonly<Record<string, string>>;

export interface TableKeys {
  /** The columns of each unique key, without the tenant column. */
  readonly keys: readonly (readonly string[])[];
  /** Whether the table has the tenant column in a managed placement. */
  readonly perTenant: boolean;
}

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
  /**
   * Makes `plan_cache_mode` apply to it even if it has no values. PostgreSQL plans a statement
   * without parameters only once, so it is given one that it does not use.
   */
  readonly replannable?: boolean;
  /** For a prepared statement: the tables of its model, which tell whether it reads by key. */
  readonly tables?: ReadonlyMap<string, TableKeys>;
  /** For a statement that is sent beside the main one: gets each of its rows, as text. */
  readonly onRow?: (row: TextRow) => void;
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
