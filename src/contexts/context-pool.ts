import { createPool, type Pool } from 'generic-pool';
import type { PoolSettings } from '../config/settings.ts';
import { LeaseholdError } from '../errors.ts';
import { Admission } from '../scheduling/admission.ts';
import { systemClock } from '../scheduling/clock.ts';
import type { Requester } from '../scheduling/fair-queue.ts';
import { Context } from './context.ts';

export interface ContextStats {
  max: number;
  size: number;
  leased: number;
  waiting: number;
  created: number;
}

/**
 * The pool of contexts that all tenants share. Callers wait in a fair queue in front of it, so
 * generic-pool is only asked for a context when it has one to give, and its own queue stays empty.
 */
export class ContextPool {
  readonly #pool: Pool<Context>;
  readonly #admission: Admission;
  #created = 0;
  #onDrained: (() => void) | undefined;

  constructor({ maxContexts: max, maxWaiting, acquireTimeoutMs: timeoutMs }: PoolSettings) {
    const clock = systemClock;
    this.#admission = new Admission({ resource: 'contexts', max, maxWaiting, timeoutMs, clock });
    // generic-pool retries a failed `create` for ever, so `create` must do nothing that can fail.
    const create = async (): Promise<Context> => {
      this.#created++;
      return new Context();
    };
    this.#pool = createPool({ create, destroy: async () => {} }, { max, fifo: false });
  }

  get stats(): ContextStats {
    const { max, size } = this.#pool;
    const { inside: leased, waiting } = this.#admission;
    return { max, size, leased, waiting, created: this.#created };
  }

  acquire(requester: Requester): Promise<Context> {
    const turn = this.#admission.enter(requester);
    return turn ? turn.then(() => this.#pool.acquire()) : this.#pool.acquire();
  }

  release(requester: Requester, context: Context): void {
    const reusable = context.reset();
    if (reusable) void this.#pool.release(context);
    else void this.#pool.destroy(context);
    this.#admission.leave(requester);
    if (this.#admission.inside === 0) this.#onDrained?.();
  }

  /**
   * Rejects the callers that are waiting and all later ones. Resolves when the last lease has
   * ended.
   */
  drain(): Promise<void> {
    this.#admission.close(new LeaseholdError('POOL_EXHAUSTED', 'This instance is shutting down.'));
    const earlier = this.#onDrained;
    return new Promise((resolve) => {
      this.#onDrained = () => {
        earlier?.();
        resolve();
      };
      if (this.#admission.inside === 0) resolve();
    });
  }
}
