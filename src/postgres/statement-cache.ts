import { LRUCache } from 'lru-cache';
import type { Columns } from './batch.ts';

export interface Prepared {
  readonly name: string;
  /** The server is known to have it. */
  ready: boolean;
  columns?: Columns;
}

/** The statements that one connection keeps prepared. It holds no values and no rows. */
export class StatementCache {
  readonly #entries: LRUCache<string, Prepared>;
  #evicted: Prepared[] = [];
  #made = 0;

  constructor(max: number) {
    this.#entries = new LRUCache({ max, dispose: (prepared) => this.#evicted.push(prepared) });
  }

  get(key: string): Prepared {
    let prepared = this.#entries.get(key);
    if (!prepared) {
      prepared = { name: `leasehold_${++this.#made}`, ready: false };
      this.#entries.set(key, prepared);
    }
    return prepared;
  }

  /** What a batch should close on the server. One that it uses itself waits for the next. */
  takeEvicted(inUse: readonly (Prepared | undefined)[]): Prepared[] {
    const evicted = this.#evicted;
    this.#evicted = evicted.filter((prepared) => inUse.includes(prepared));
    return evicted.filter((prepared) => !inUse.includes(prepared));
  }
}
