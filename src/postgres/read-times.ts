import { LRUCache } from 'lru-cache';

/** A slower read gains little from a pipeline, and would hold up the reads behind it. */
const QUICK_MS = 1;
/** How much of the server's time the reads of one pipeline may be expected to take together. */
const PIPELINE_MS = 3;
const MAX_READS_PER_PIPELINE = 64;
/** The weight of the latest run in an average. */
const LATEST_WEIGHT = 0.2;
/**
 * The most that one run counts for in the average of all tenants, so that one tenant's slow run does
 * not keep the others out of pipelines. A new statement starts here, and so has to prove itself.
 */
const MAX_SHARED_SAMPLE_MS = 3;
/** What a run counts for if it failed, stalled or wrote. It takes 14 quick runs to make up for it. */
const UNFIT_MS = 100;
/** The most that one run counts for in its own tenant's average. */
const MAX_OWN_SAMPLE_MS = 1000;

const MAX_STATEMENTS = 2000;
const MAX_EXCEPTIONS = 10_000;

interface History {
  readonly id: number;
  averageMs: number;
}

const blend = (averageMs: number, ms: number): number =>
  averageMs + (ms - averageMs) * LATEST_WEIGHT;

/**
 * How long an instance's prepared reads have taken on the server, which decides whether they are
 * pipelined. Each statement has one average for all tenants. A tenant for which it has been slow has
 * an average of its own, until that is quick again.
 */
export class ReadTimes {
  /** By the statement's text, which holds no values. */
  readonly #statements = new LRUCache<string, History>({ max: MAX_STATEMENTS });
  readonly #exceptions = new LRUCache<string, number>({ max: MAX_EXCEPTIONS });
  #lastId = 0;

  /** The part of a pipeline that the read is expected to fill. It is 1 if the read must go alone. */
  partFor(text: string, tenantKey: string): number {
    const history = this.#statements.get(text);
    if (!history || history.averageMs > QUICK_MS) return 1;
    if (this.#exceptions.size > 0 && this.#exceptions.has(keyOf(history, tenantKey))) return 1;
    return Math.max(history.averageMs / PIPELINE_MS, 1 / MAX_READS_PER_PIPELINE);
  }

  record(text: string, tenantKey: string, ms: number): void {
    const history = this.#statements.get(text) ?? this.#add(text);
    const isUsual = this.#exceptions.size === 0 && ms <= QUICK_MS;
    const key = isUsual ? undefined : keyOf(history, tenantKey);
    const own = key === undefined ? undefined : this.#exceptions.get(key);
    if (key !== undefined && (own !== undefined || ms > QUICK_MS)) {
      const averageMs = blend(own ?? history.averageMs, Math.min(ms, MAX_OWN_SAMPLE_MS));
      if (averageMs > QUICK_MS) this.#exceptions.set(key, averageMs);
      else this.#exceptions.delete(key);
    }
    if (own === undefined || ms <= QUICK_MS)
      history.averageMs = blend(history.averageMs, Math.min(ms, MAX_SHARED_SAMPLE_MS));
  }

  /** Records a run that would have made the reads behind it wait, or be sent again. */
  recordUnfit(text: string, tenantKey: string): void {
    this.record(text, tenantKey, UNFIT_MS);
  }

  #add(text: string): History {
    this.#lastId++;
    const history = { id: this.#lastId, averageMs: MAX_SHARED_SAMPLE_MS };
    this.#statements.set(text, history);
    return history;
  }
}

const keyOf = ({ id }: History, tenantKey: string): string => `${id} ${tenantKey}`;
