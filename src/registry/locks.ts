import { LeaseholdError } from '../errors.ts';
import { performance, sleep } from '../timers.ts';
import { registryUnavailable } from './registry-database.ts';
import type { Listener } from './listener.ts';

const POLL_MS = 25;

const KEY = `hashtextextended('leasehold ' || $1, 0)`;
const EXPIRED =
  'expired as (delete from leasehold.instances where expires_at < now() returning id)';

// The quotes tell it from the statement of release 0.1.0. See `OLD_INSTANCES`.
const TAKE_ADVISORY = `select pg_try_advisory_lock(${KEY}) as "done"`;
const RELEASE_ADVISORY = `select pg_advisory_unlock(${KEY})`;
const HAS_NO_ROW = `with ${EXPIRED}
  select not exists (select from leasehold.locks where name = $1 and instance not in (table expired)) as done`;

const TAKE_ROW = `with ${EXPIRED}
  insert into leasehold.locks select $1, $2 where pg_try_advisory_xact_lock(${KEY})
  on conflict do nothing returning true as done`;
const RELEASE_ROW = 'delete from leasehold.locks where name = $1 and instance = $2';

/**
 * Named locks that all instances share. They are advisory locks on the listener's session, so they
 * need no extra connection and are released when their instance dies.
 *
 * An instance behind a pooler has no session, and holds a row in `leasehold.locks` instead. A
 * deployment may have both kinds of instance, so each checks for the other kind of lock too.
 */
export class Locks {
  readonly #listener: Listener;
  /**
   * The locks that this instance holds or is taking. PostgreSQL would let the session take the same
   * advisory lock twice.
   */
  readonly #held = new Set<string>();

  constructor(listener: Listener) {
    this.#listener = listener;
  }

  /**
   * Runs `work` under the lock. `waitLimit` ends the wait for it: a number of milliseconds, after
   * which this throws `CONFLICT`, or a signal, whose reason this throws.
   *
   * The signal that `work` gets aborts if the listener disconnects, because the lock is then lost.
   * Check it before any step that cannot be undone.
   */
  async hold<T>(
    name: string,
    waitLimit: number | AbortSignal,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const deadline = performance.now() + (typeof waitLimit === 'number' ? waitLimit : Infinity);
    while (!(await this.#take(name))) {
      if (typeof waitLimit !== 'number') waitLimit.throwIfAborted();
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
      if (!controller.signal.aborted) await this.#release(name).catch(() => {});
      this.#held.delete(name);
    }
  }

  async #take(name: string): Promise<boolean> {
    if (this.#held.has(name)) return false;
    this.#held.add(name);
    let taken = false;
    try {
      taken = await this.#takeInRegistry(name).catch(async (error: unknown) => {
        // After a failover the old primary refuses the lock, and the new one can grant it.
        if (!this.#listener.replacing) throw error;
        await this.#listener.replacing;
        return this.#takeInRegistry(name);
      });
      return taken;
    } finally {
      if (!taken) this.#held.delete(name);
    }
  }

  async #takeInRegistry(name: string): Promise<boolean> {
    const { instance } = this.#listener;
    if (instance) return this.#run(TAKE_ROW, [name, instance]);
    if (!(await this.#run(TAKE_ADVISORY, [name]))) return false;
    if (await this.#run(HAS_NO_ROW, [name])) return true;
    await this.#release(name);
    return false;
  }

  #release(name: string): Promise<unknown> {
    const { instance } = this.#listener;
    return instance
      ? this.#run(RELEASE_ROW, [name, instance])
      : this.#run(RELEASE_ADVISORY, [name]);
  }

  async #run(text: string, values: string[]): Promise<boolean> {
    const [row] = await this.#listener.query<{ done: boolean }>(text, values);
    return row?.done === true;
  }
}

/** The name of the lock that must be held to change a tenant's registration or storage. */
export const tenantLock = (id: string): string => `tenant ${id.toLowerCase()}`;
