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
  readonly #evicted: string[] = [];
  #made = 0;

  constructor(max: number) {
    this.#entries = new LRUCache({ max, dispose: ({ name }) => this.#evicted.push(name) });
  }

  get(key: string): Prepared {
    let prepared = this.#entries.get(key);
    if (!prepared) {
      prepared = { name: `leasehold_${++this.#made}`, ready: false };
      this.#entries.set(key, prepared);
    }
    return prepared;
  }

  /** The names that the next batch should close on the server. */
  takeEvicted(): string[] {
    return this.#evicted.splice(0);
  }
}
