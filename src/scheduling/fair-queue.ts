import { LeaseholdError } from '../errors.ts';
import type { Clock } from './clock.ts';
import type { Interrupt } from './interrupt.ts';

/** Who asks for a resource, and how much of it they may have. */
export interface Requester {
  readonly tenant: string;
  /** How many of the resources the tenant may hold at once. The default is half of them. */
  readonly maxHeld?: number | undefined;
  /** How many of the tenant's callers may wait. The default is half of the queue. */
  readonly maxWaiting?: number | undefined;
  /** Read only when the caller has to wait, so a getter can create it lazily. */
  readonly signal?: AbortSignal | Interrupt | undefined;
}

/** A caller in the queue. `Need` says what it waits for, and `Grant` is what it gets. */
export interface Waiter<Need, Grant> {
  readonly requester: Requester;
  readonly need: Need;
  readonly since: number;
  resolve(grant: Grant): void;
  reject(error: Error): void;
}

export interface FairQueueOptions<Need> {
  /** The name of the resource, in the plural, for error messages. */
  resource: string;
  max: number;
  maxWaiting: number;
  timeoutMs: number;
  clock: Clock;
  /** May give a more exact error for a timeout than "all are in use". */
  explain?(need: Need): Error | undefined;
}

/**
 * A queue of callers who wait for a resource. Each tenant has its own line, and the lines take
 * turns. The queue counts what each tenant holds, but only its owner knows whether a resource is
 * free.
 */
export class FairQueue<Need, Grant> {
  readonly #options: FairQueueOptions<Need>;
  readonly #held = new Map<string, number>();
  /** The waiters of each tenant. The first line has the next turn, and no line is empty. */
  readonly #lines = new Map<string, Waiter<Need, Grant>[]>();
  #waiting = 0;
  #closedBy: Error | undefined;

  constructor(options: FairQueueOptions<Need>) {
    this.#options = options;
  }

  get waiting(): number {
    return this.#waiting;
  }

  /**
   * Counts one more resource as held by the tenant. Returns false instead if the tenant is at its
   * cap, if it has callers waiting already, or if the queue is closed.
   */
  tryHold(requester: Requester): boolean {
    if (this.#closedBy || this.#lines.has(requester.tenant) || this.#atCap(requester)) return false;
    this.#count(requester, 1);
    return true;
  }

  release(requester: Requester): void {
    this.#count(requester, -1);
  }

  /** Resolves when the owner serves the caller. Rejects on abort, overflow or timeout. */
  wait(requester: Requester, need: Need): Promise<Grant> {
    const { clock, timeoutMs } = this.#options;
    const { signal } = requester;
    return new Promise((resolve, reject) => {
      if (this.#closedBy) throw this.#closedBy;
      signal?.throwIfAborted();
      const leave = (): void => {
        cancelDeadline();
        signal?.removeEventListener('abort', abort);
        const line = this.#lines.get(requester.tenant) ?? [];
        line.splice(line.indexOf(waiter), 1);
        if (line.length === 0) this.#lines.delete(requester.tenant);
        this.#waiting--;
      };
      const waiter: Waiter<Need, Grant> = {
        requester,
        need,
        since: clock.now(),
        resolve: (grant) => {
          leave();
          resolve(grant);
        },
        reject: (error) => {
          leave();
          reject(error);
        },
      };
      const abort = (): void => waiter.reject(signal?.reason as Error);
      const cancelDeadline = clock.after(timeoutMs, () =>
        waiter.reject(this.#timeoutError(waiter)),
      );
      signal?.addEventListener('abort', abort);
      const line = this.#lines.get(requester.tenant);
      if (line) line.push(waiter);
      else this.#lines.set(requester.tenant, [waiter]);
      this.#waiting++;
    });
  }

  /**
   * Rejects one waiter if the tenant's line or the whole queue is too long. Call it after `wait`,
   * once every waiter who can be served has been.
   */
  trim(requester: Requester): void {
    const { maxWaiting, resource } = this.#options;
    const line = this.#lines.get(requester.tenant) ?? [];
    const maxLineLength = requester.maxWaiting ?? Math.ceil(maxWaiting / 2);
    if (
      line.length > maxLineLength &&
      (this.#atCap(requester) || requester.maxWaiting !== undefined)
    ) {
      const message = `Tenant ${requester.tenant} already has ${maxLineLength} callers waiting for ${resource}.`;
      line.at(-1)?.reject(new LeaseholdError('TENANT_BUSY', message));
    } else if (this.#waiting > maxWaiting) {
      // The longest line loses a waiter, so that one tenant's flood cannot keep others out of the
      // queue.
      let longest = line;
      for (const other of this.#lines.values()) if (other.length > longest.length) longest = other;
      longest.at(-1)?.reject(this.#exhausted('The queue is full'));
    }
  }

  /**
   * Yields the first waiter of each tenant that is under its cap. A tenant that is served during
   * the iteration moves to the back, and is yielded again if it has more waiters.
   */
  *turns(): Generator<Waiter<Need, Grant>> {
    for (const [first] of this.#lines.values())
      if (first && !this.#atCap(first.requester)) yield first;
  }

  serve(waiter: Waiter<Need, Grant>, grant: Grant): void {
    const { tenant } = waiter.requester;
    this.#count(waiter.requester, 1);
    waiter.resolve(grant);
    const line = this.#lines.get(tenant);
    if (!line) return;
    // Inserting the line again moves it to the end of the map's order.
    this.#lines.delete(tenant);
    this.#lines.set(tenant, line);
  }

  needs(): Set<Need> {
    return new Set([...this.#lines.values()].flat().map((waiter) => waiter.need));
  }

  rejectWhere(matches: (need: Need) => boolean, error: Error): void {
    for (const waiter of [...this.#lines.values()].flat()) {
      if (matches(waiter.need)) waiter.reject(error);
    }
  }

  /** Rejects all current and future waiters with the error. */
  close(error: Error): void {
    this.#closedBy = error;
    this.rejectWhere(() => true, error);
  }

  #capOf(requester: Requester): number {
    return requester.maxHeld ?? Math.ceil(this.#options.max / 2);
  }

  #atCap(requester: Requester): boolean {
    return (this.#held.get(requester.tenant) ?? 0) >= this.#capOf(requester);
  }

  #count({ tenant }: Requester, change: number): void {
    const held = (this.#held.get(tenant) ?? 0) + change;
    if (held > 0) this.#held.set(tenant, held);
    else this.#held.delete(tenant);
  }

  #timeoutError({ requester, need }: Waiter<Need, Grant>): Error {
    const { resource, timeoutMs, max } = this.#options;
    if (!this.#atCap(requester) || this.#capOf(requester) >= max) {
      return this.#options.explain?.(need) ?? this.#exhausted(`Waited ${timeoutMs} ms`);
    }
    return new LeaseholdError(
      'TENANT_BUSY',
      `Tenant ${requester.tenant} held its ${this.#capOf(requester)} ${resource} for all of the ` +
        `${timeoutMs} ms that this caller waited. Send less at once, or raise the tenant's limits.`,
    );
  }

  #exhausted(what: string): Error {
    const { resource, max } = this.#options;
    return new LeaseholdError(
      'POOL_EXHAUSTED',
      `${what}: all ${max} ${resource} are in use and ${this.#waiting} callers are waiting. ` +
        'A caller that holds one while it asks for another needs a larger pool.',
    );
  }
}
