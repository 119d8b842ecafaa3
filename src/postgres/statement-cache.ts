import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Columns } from './batch.ts';

export interface Prepared {
  readonly name: string;
  /** The server is known to have it. */
  ready: boolean;
  columns?: Columns;
}

/** The statements that one connection keeps prepared, by text. It holds no values and no rows. */
export class StatementCache {
  /** False behind a proxy, where another client may have prepared the name for newer tables. */
  readonly keepsColumns: boolean;
  readonly #entries: LRUCache<string, Prepared>;
  #evicted: Prepared[] = [];

  constructor(max: number, keepsColumns: boolean) {
    this.keepsColumns = keepsColumns;
    this.#entries = new LRUCache({ max, dispose: (prepared) => this.#evicted.push(prepared) });
  }

  get(text: string): Prepared {
    let prepared = this.#entries.get(text);
    if (!prepared) {
      // A pooler mixes the names of all its clients, so a name must stand for one text everywhere.
      prepared = { name: `leasehold_${hash('sha256', text, 'base64url')}`, ready: false };
      this.#entries.set(text, prepared);
    }
    return prepared;
  }

  /** What a batch should close on the server. One that it uses itself waits for the next. */
  takeEvicted(inUse: readonly (Prepared | undefined)[]): Prepared[] {
    const isInUse = ({ name }: Prepared): boolean => inUse.some((used) => used?.name === name);
    const evicted = this.#evicted;
    this.#evicted = evicted.filter(isInUse);
    return evicted.filter((prepared) => !isInUse(prepared));
  }
}
