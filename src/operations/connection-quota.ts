import type { Settings } from '../config/settings.ts';

interface Waiter {
  count: number;
  admit(): void;
}

/**
 * The owner connections that this instance's operations may hold together. Work takes all that it
 * needs at once, so two moves cannot each wait for the other's, and one is left for registrations.
 */
export class ConnectionQuota {
  readonly #max: number;
  readonly #waiters = new Set<Waiter>();
  #held = 0;

  constructor({ servers }: Settings) {
    const smallest = Math.min(...Object.values(servers).map((server) => server.maxConnections));
    this.#max = Math.max(1, Math.ceil(smallest / 2) - 1);
  }

  /** In the order of asking. Work that needs more than there are runs alone. */
  async use<T>(wanted: number, signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    signal.throwIfAborted();
    const count = Math.min(wanted, this.#max);
    const { promise, resolve, reject } = Promise.withResolvers<void>();
    const waiter = { count, admit: resolve };
    const abort = (): void => {
      if (this.#waiters.delete(waiter)) reject(signal.reason);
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
