import { setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError } from '../errors.ts';
import { registryUnavailable } from './control.ts';
import type { Listener } from './listener.ts';

const POLL_MS = 25;

/**
 * Named locks across all instances. They are advisory locks of the listener's session, so any
 * number of them cost no further connection, and they go when their instance dies.
 */
export class Locks {
  readonly #listener: Listener;
  /** A session may take its own advisory lock twice, so this instance keeps count itself. */
  readonly #held = new Set<string>();

  constructor(listener: Listener) {
    this.#listener = listener;
  }

  /**
   * Runs `work` under the lock, or throws `CONFLICT` if it stays taken for `patience`, which is
   * milliseconds or a signal that ends the wait. The signal of `work` aborts if the lock is lost with
   * its session: check it before any step that cannot be undone.
   */
  async hold<T>(
    name: string,
    patience: number | AbortSignal,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const deadline = performance.now() + (typeof patience === 'number' ? patience : Infinity);
    while (!(await this.#take(name))) {
      if (typeof patience !== 'number') patience.throwIfAborted();
      if (performance.now() >= deadline) {
        throw new LeaseholdError(
          'CONFLICT',
          `Other work on ${name} is under way. Try again when it has ended.`,
        );
      }
      await sleep(POLL_MS);
    }
    const controller = new AbortController();
    const abort = (): void => controller.abort(registryUnavailable(undefined));
    this.#listener.once('lost', abort);
    try {
      return await work(controller.signal);
    } finally {
      this.#listener.off('lost', abort);
      if (!controller.signal.aborted) await this.#call('pg_advisory_unlock', name).catch(() => {});
      this.#held.delete(name);
    }
  }

  async #take(name: string): Promise<boolean> {
    if (this.#held.has(name)) return false;
    this.#held.add(name);
    let taken = false;
    try {
      return (taken = await this.#call('pg_try_advisory_lock', name));
    } finally {
      if (!taken) this.#held.delete(name);
    }
  }

  async #call(routine: string, name: string): Promise<boolean> {
    const text = `select ${routine}(hashtextextended('leasehold ' || $1, 0)) as done`;
    const [row] = await this.#listener.query<{ done: boolean }>(text, [name]);
    return row?.done === true;
  }
}

/** Whatever changes a tenant's registration or storage holds this lock. */
export const tenantLock = (id: string): string => `tenant ${id.toLowerCase()}`;
