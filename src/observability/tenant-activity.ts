/** What one tenant has used. */
export class Usage {
  requests = 0;
  databaseMs = 0;
  /** For a context or a connection. */
  waitMs = 0;
  refusals = 0;
}

export interface BusyTenant {
  id: string;
  /** Contexts that it holds now. */
  leased: number;
  /** Since the last turn but one. */
  recent: Usage;
  /** Since it was last idle for that long, or pushed out of the table. */
  total: Usage;
}

export const TURN_MS = 30_000;
export const MAX_TRACKED = 10_000;
/** How many tenants are named for each measure. */
export const TOP = 10;

const NOTHING: Readonly<Usage> = new Usage();

class Entry extends Usage {
  /** The totals at the last turn, and at the one before. */
  newer = NOTHING;
  older = NOTHING;

  recent(measure: keyof Usage): number {
    return this[measure] - this.older[measure];
  }

  /** A millisecond counts like a request. Only eviction compares the two. */
  get weight(): number {
    const { requests, databaseMs, waitMs } = this.older;
    return this.requests - requests + (this.databaseMs - databaseMs) + (this.waitMs - waitMs);
  }

  since(mark: Usage): Usage {
    return {
      requests: this.requests - mark.requests,
      databaseMs: this.databaseMs - mark.databaseMs,
      waitMs: this.waitMs - mark.waitMs,
      refusals: this.refusals - mark.refusals,
    };
  }
}

/** Counts per tenant, for those that were active lately. A full table drops its quieter half. */
export class TenantActivity {
  readonly #entries = new Map<string, Entry>();

  get size(): number {
    return this.#entries.size;
  }

  /** The tenant's totals, to add to at once. */
  of(tenant: string): Usage {
    let entry = this.#entries.get(tenant);
    if (entry) return entry;
    if (this.#entries.size >= MAX_TRACKED) this.#halve();
    this.#entries.set(tenant, (entry = new Entry()));
    return entry;
  }

  /** To be called every `TURN_MS`. */
  turn(): void {
    for (const [tenant, entry] of this.#entries) {
      entry.older = entry.newer;
      entry.newer = entry.since(NOTHING);
      if (entry.weight === 0) this.#entries.delete(tenant);
    }
  }

  /** The leaders in each measure and in contexts held, with the most database time first. */
  busiest(holders: ReadonlyMap<string, number>): BusyTenant[] {
    const ids = new Set(leaders(holders, (held) => held));
    for (const measure of Object.keys(NOTHING) as (keyof Usage)[]) {
      for (const id of leaders(this.#entries, (entry) => entry.recent(measure))) ids.add(id);
    }
    return [...ids]
      .map((id) => {
        const entry = this.#entries.get(id) ?? new Entry();
        const leased = holders.get(id) ?? 0;
        return { id, leased, recent: entry.since(entry.older), total: entry.since(NOTHING) };
      })
      .sort(
        ({ recent: a }, { recent: b }) => b.databaseMs - a.databaseMs || b.requests - a.requests,
      );
  }

  #halve(): void {
    const weights = new Float64Array(this.#entries.size);
    let at = 0;
    this.#entries.forEach(({ weight }) => (weights[at++] = weight));
    const median = weights.sort()[weights.length >> 1] as number;
    this.#entries.forEach(({ weight }, tenant) => weight > median || this.#entries.delete(tenant));
  }
}

/** One pass and no sort of the whole table, since an open console asks every second. */
function leaders<T>(table: ReadonlyMap<string, T>, scoreOf: (value: T) => number): string[] {
  const best: { id: string; score: number }[] = [];
  table.forEach((value, id) => {
    const score = scoreOf(value);
    if (score <= (best[TOP - 1]?.score ?? 0)) return;
    best.splice(best.findLastIndex((other) => other.score >= score) + 1, 0, { id, score });
    if (best.length > TOP) best.pop();
  });
  return best.map(({ id }) => id);
}
