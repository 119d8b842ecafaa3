import type { Settings } from '../config/settings.ts';

interface Waiter {
  count: number;
  admit(): void;
}

/**
 * Limits how many owner connections this instance's operations hold together. An operation reserves
 * all that it needs at once, so two moves cannot deadlock by each holding some. Owner connections
 * may use half of a server's budget. The limit is that half for the smallest server, less one
 * connection that is left for registrations.
 */
export class ConnectionQuota {
  readonly #max: number;
  readonly #waiters = new Set<Waiter>();
  #held = 0;

  constructor({ servers }: Settings) {
    const smallest = Math.min(...Object.values(servers).map((server) => server.maxConnections));
    this.#max = Math.max(1, Math.ceil(smallest / 2) - 1);
  }

  /**
   * Reserves `wanted` connections while `work` runs. Callers are served in order of arrival. Work
   * that wants more than the whole quota runs alone.
   */
  async use<T>(wanted: number, signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    signal.throwIfAborted();
    const count = Math.min(wanted, this.#max);
    const { promise, resolve, reject } = Promise.withResolvers<void>();
    const waiter = { count, admit: resolve };
    const abort = (): void => {
      const wasWaiting = this.#waiters.delete(waiter);
      if (wasWaiting) reject(signal.reason);
      this.#admit();
    };
    signal.addEventListener('abort', abort);
    this.#waiters.add(waiter);
    this.#admit();
    await promise.finally(() => signal.removeEventListener('abort', abort));
    try {
      return await work();
    } finally {
      this.#held -= count;
      this.#admit();
    }
  }

  #admit(): void {
    for (const waiter of this.#waiters) {
      if (this.#held + waiter.count > this.#max) return;
      this.#waiters.delete(waiter);
      this.#held += waiter.count;
      waiter.admit();
    }
  }
}
