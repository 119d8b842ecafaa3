import { setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError } from '../errors.ts';
import { registryUnavailable } from './registry-database.ts';
import type { Listener } from './listener.ts';

const POLL_MS = 25;

const KEY = `hashtextextended('leasehold ' || $1, 0)`;
const EXPIRED =
  'expired as (delete from leasehold.instances where expires_at < now() returning id)';

const TAKE_ADVISORY = `select pg_try_advisory_lock(${KEY}) as done`;
const FREE_ADVISORY = `select pg_advisory_unlock(${KEY})`;
const HAS_NO_ROW = `with ${EXPIRED}
  select not exists (select from leasehold.locks where name = $1 and instance not in (table expired)) as done`;

const TAKE_ROW = `with ${EXPIRED}
  insert into leasehold.locks select $1, $2 where pg_try_advisory_xact_lock(${KEY})
  on conflict do nothing returning true as done`;
const FREE_ROW = 'delete from leasehold.locks where name = $1 and instance = $2';

/**
 * Named locks across all instances. They are advisory locks of the listener's session, so any
 * number of them cost no further connection, and they go when their instance dies. An instance
 * behind a pooler has no session, and holds a row instead. Each kind checks for the other.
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
      if (!controller.signal.aborted) await this.#free(name).catch(() => {});
      this.#held.delete(name);
    }
  }

  async #take(name: string): Promise<boolean> {
    if (this.#held.has(name)) return false;
    this.#held.add(name);
    let taken = false;
    try {
      taken = await this.#takeInRegistry(name);
      return taken;
    } finally {
      if (!taken) this.#held.delete(name);
    }
  }

  async #takeInRegistry(name: string): Promise<boolean> {
    const { instance } = this.#listener;
    if (instance) return this.#ask(TAKE_ROW, [name, instance]);
    if (!(await this.#ask(TAKE_ADVISORY, [name]))) return false;
    if (await this.#ask(HAS_NO_ROW, [name])) return true;
    await this.#free(name);
    return false;
  }

  #free(name: string): Promise<unknown> {
    const { instance } = this.#listener;
    return instance ? this.#ask(FREE_ROW, [name, instance]) : this.#ask(FREE_ADVISORY, [name]);
  }

  async #ask(text: string, values: string[]): Promise<boolean> {
    const [row] = await this.#listener.query<{ done: boolean }>(text, values);
    return row?.done === true;
  }
}

/** Whatever changes a tenant's registration or storage holds this lock. */
export const tenantLock = (id: string): string => `tenant ${id.toLowerCase()}`;
