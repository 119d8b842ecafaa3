import { LRUCache } from 'lru-cache';
import { LeaseholdError } from '../errors.ts';
import type { Clock } from './clock.ts';

const MS_PER_SECOND = 1000;

/** A token bucket per tenant that holds one second's worth of requests. */
export class RateLimiter {
  readonly #buckets: LRUCache<string, { tokens: number; at: number }>;
  readonly #clock: Clock;
  readonly #counted: string;

  /** `counted` says in error messages what the rate is of. */
  constructor(maxTenants: number, clock: Clock, counted = 'requests') {
    this.#buckets = new LRUCache({ maxSize: maxTenants, sizeCalculation: () => 1 });
    this.#clock = clock;
    this.#counted = counted;
  }

  /** Throws `TENANT_BUSY` when the tenant is past its rate. */
  take(tenant: string, perSecond: number): void {
    const at = this.#clock.now();
    const burst = Math.max(1, perSecond);
    const last = this.#buckets.get(tenant) ?? { tokens: burst, at };
    const tokens = Math.min(burst, last.tokens + ((at - last.at) / MS_PER_SECOND) * perSecond);
    if (tokens < 1) {
      const message = `Tenant ${tenant} is past its ${perSecond} ${this.#counted} a second.`;
      const retryAfterMs = ((1 - tokens) / perSecond) * MS_PER_SECOND;
      throw new LeaseholdError('TENANT_BUSY', message, { retryAfterMs });
    }
    this.#buckets.set(tenant, { tokens: tokens - 1, at });
  }
}
