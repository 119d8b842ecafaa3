import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { ResultColumn } from './result-column.ts';

export interface PreparedStatement {
  readonly name: string;
  /** True once the statement has run under this name, so that the server must have it. */
  ready: boolean;
  /** How many unanswered batches prepare it. The last of them may give it other `columns`. */
  parsesInFlight: number;
  columns?: ResultColumn[];
  /** The SQL of its type guard, if it has one. See `typeGuardFor`. */
  guard?: string | undefined;
  /** Set if PostgreSQL has refused the type guard. The statement is then sent unnamed. */
  unguardable?: boolean;
  /** The messages that are the same each time: a Bind without values, and the guard's Describe. */
  bindMessage?: Buffer;
  guardMessage?: Buffer;
}

/**
 * The prepared statements of one connection, by their text. It stores no parameters and no rows.
 */
export class StatementCache {
  /**
   * Whether a statement's result columns may be remembered. False behind a proxy, where another
   * client may have prepared the same name again after a migration changed the columns.
   */
  readonly keepsColumns: boolean;
  readonly #entries: LRUCache<string, PreparedStatement>;
  #evicted: PreparedStatement[] = [];

  constructor(max: number, keepsColumns: boolean) {
    this.keepsColumns = keepsColumns;
    this.#entries = new LRUCache({ max, dispose: (prepared) => this.#evicted.push(prepared) });
  }

  get(text: string): PreparedStatement {
    let prepared = this.#entries.get(text);
    if (!prepared) {
      // A pooler's clients share server connections, so the name is derived from the text. It then
      // means the same statement for every client.
      const name = `leasehold_${hash('sha256', text, 'base64url')}`;
      prepared = { name, ready: false, parsesInFlight: 0 };
      this.#entries.set(text, prepared);
    }
    return prepared;
  }

  /**
   * Returns the evicted statements that a batch should close on the server. Any that this batch
   * uses are held back for a later batch.
   */
  takeEvicted(inUse: readonly (PreparedStatement | undefined)[]): PreparedStatement[] {
    if (this.#evicted.length === 0) return [];
    const isInUse = ({ name }: PreparedStatement): boolean =>
      inUse.some((used) => used?.name === name);
    const evicted = this.#evicted;
    this.#evicted = evicted.filter(isInUse);
    return evicted.filter((prepared) => !isInUse(prepared));
  }
}
