/** What one tenant has used. */
export class Usage {
  requests = 0;
  databaseMs = 0;
  /** Time spent waiting for a context or a connection. */
  waitMs = 0;
  refusals = 0;
}

export interface BusyTenant {
  id: string;
  /** How many contexts the tenant holds now. */
  leased: number;
  /** Usage in the current window and the previous one. */
  recent: Usage;
  /** Usage since tracking began. It restarts if the tenant is idle for a window, or is evicted. */
  total: Usage;
}

/** Usage is counted in windows of this length. */
export const WINDOW_MS = 30_000;
export const MAX_TRACKED_TENANTS = 10_000;
/** How many of the busiest tenants are reported for each measure. */
export const TOP_TENANTS = 10;

const ZERO_USAGE: Readonly<Usage> = new Usage();

/** A tenant's running totals, with the snapshots from which its recent usage is worked out. */
class TrackedUsage extends Usage {
  atWindowStart = ZERO_USAGE;
  atPreviousWindowStart = ZERO_USAGE;

  recent(measure: keyof Usage): number {
    return this[measure] - this.atPreviousWindowStart[measure];
  }

  /**
   * Recent usage as one number, for choosing whom to evict. A millisecond counts as one request.
   */
  get weight(): number {
    const { requests, databaseMs, waitMs } = this.atPreviousWindowStart;
    return this.requests - requests + (this.databaseMs - databaseMs) + (this.waitMs - waitMs);
  }

  since(snapshot: Usage): Usage {
    return {
      requests: this.requests - snapshot.requests,
      databaseMs: this.databaseMs - snapshot.databaseMs,
      waitMs: this.waitMs - snapshot.waitMs,
      refusals: this.refusals - snapshot.refusals,
    };
  }
}

/**
 * Tracks the usage of recently active tenants. When `MAX_TRACKED_TENANTS` are tracked, the less
 * active half is evicted, so that memory stays bounded.
 */
export class TenantActivity {
  readonly #usageByTenant = new Map<string, TrackedUsage>();

  get size(): number {
    return this.#usageByTenant.size;
  }

  /**
   * Returns the tenant's totals, for the caller to add to. Do not keep them: they may be evicted.
   */
  of(tenant: string): Usage {
    const tracked = this.#usageByTenant.get(tenant);
    if (tracked) return tracked;
    if (this.#usageByTenant.size >= MAX_TRACKED_TENANTS) this.#evictQuieterHalf();
    const usage = new TrackedUsage();
    this.#usageByTenant.set(tenant, usage);
    return usage;
  }

  /**
   * Starts a new window, and forgets tenants that were idle in the last. Call it every `WINDOW_MS`.
   */
  startWindow(): void {
    for (const [tenant, usage] of this.#usageByTenant) {
      usage.atPreviousWindowStart = usage.atWindowStart;
      usage.atWindowStart = usage.since(ZERO_USAGE);
      if (usage.weight === 0) this.#usageByTenant.delete(tenant);
    }
  }

  /**
   * Returns the top tenants by each measure of recent usage and by contexts held, sorted by
   * database time. `holders` gives the number of contexts that each tenant holds.
   */
  busiest(holders: ReadonlyMap<string, number>): BusyTenant[] {
    const ids = new Set(topTenants(holders, (held) => held));
    for (const measure of Object.keys(ZERO_USAGE) as (keyof Usage)[]) {
      for (const id of topTenants(this.#usageByTenant, (usage) => usage.recent(measure)))
        ids.add(id);
    }
    return [...ids]
      .map((id) => {
        const usage = this.#usageByTenant.get(id) ?? new TrackedUsage();
        const leased = holders.get(id) ?? 0;
        return {
          id,
          leased,
          recent: usage.since(usage.atPreviousWindowStart),
          total: usage.since(ZERO_USAGE),
        };
      })
      .sort(
        ({ recent: a }, { recent: b }) => b.databaseMs - a.databaseMs || b.requests - a.requests,
      );
  }

  #evictQuieterHalf(): void {
    const weights = new Float64Array(this.#usageByTenant.size);
    let index = 0;
    this.#usageByTenant.forEach(({ weight }) => {
      weights[index] = weight;
      index++;
    });
    weights.sort();
    const median = weights[Math.floor(weights.length / 2)] as number;
    this.#usageByTenant.forEach(({ weight }, tenant) => {
      if (weight <= median) this.#usageByTenant.delete(tenant);
    });
  }
}

/**
 * Returns the ids with the highest scores above 0. It makes one pass and does not sort the whole
 * table, because an open console asks every second.
 */
function topTenants<T>(table: ReadonlyMap<string, T>, scoreOf: (value: T) => number): string[] {
  const best: { id: string; score: number }[] = [];
  table.forEach((value, id) => {
    const score = scoreOf(value);
    if (score <= (best[TOP_TENANTS - 1]?.score ?? 0)) return;
    const rank = best.findLastIndex((other) => other.score >= score) + 1;
    best.splice(rank, 0, { id, score });
    if (best.length > TOP_TENANTS) best.pop();
  });
  return best.map(({ id }) => id);
}
