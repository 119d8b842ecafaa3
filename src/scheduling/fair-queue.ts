import { LeaseholdError } from '../errors.ts';
import type { Clock } from './clock.ts';
import type { Interrupt } from './interrupt.ts';

/** Who asks for a resource, and how much of it they may have. */
export interface Requester {
  readonly tenant: string;
  /**
   * Whether nobody has signed in. A tenant's guests are counted apart from its other callers, and
   * get half of each of its limits.
   */
  readonly guest?: boolean | undefined;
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

/** The key of a requester's line. No tenant's id has a space. */
const lineOf = ({ tenant, guest }: Requester): string => (guest ? `guests of ${tenant}` : tenant);

/** The part of a limit that guests get. */
const guestShare = (limit: number): number => Math.ceil(limit / 2);

/**
 * A queue of callers who wait for a resource. Each tenant has its own line, and the lines take
 * turns. The queue counts what each tenant holds, but only its owner knows whether a resource is
 * free.
 *
 * A tenant's guests have a second line. Anybody can be a guest of every tenant at once, so all
 * guests together hold at most half of the resources, and wait in places of their own.
 */
export class FairQueue<Need, Grant> {
  readonly #options: FairQueueOptions<Need>;
  readonly #held = new Map<string, number>();
  /** The waiters by `lineOf`. The first line has the next turn, and no line is empty. */
  readonly #lines = new Map<string, Waiter<Need, Grant>[]>();
  #waiting = 0;
  #waitingGuests = 0;
  #heldByGuests = 0;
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
    if (this.#closedBy || this.#lines.has(lineOf(requester)) || this.#atCap(requester))
      return false;
    this.#count(requester, 1);
    return true;
  }

  release(requester: Requester): void {
    this.#count(requester, -1);
  }

  /** Resolves when the owner serves the caller. Rejects on abort, overflow or timeout. */
  wait(requester: Requester, need: Need): Promise<Grant> {
    const { clock, timeoutMs } = this.#options;
    const { signal, guest } = requester;
    const key = lineOf(requester);
    return new Promise((resolve, reject) => {
      if (this.#closedBy) throw this.#closedBy;
      signal?.throwIfAborted();
      const leave = (): void => {
        cancelDeadline();
        signal?.removeEventListener('abort', abort);
        const line = this.#lines.get(key) ?? [];
        line.splice(line.indexOf(waiter), 1);
        if (line.length === 0) this.#lines.delete(key);
        this.#waiting--;
        if (guest) this.#waitingGuests--;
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
      const line = this.#lines.get(key);
      if (line) line.push(waiter);
      else this.#lines.set(key, [waiter]);
      this.#waiting++;
      if (guest) this.#waitingGuests++;
    });
  }

  /**
   * Rejects one waiter if the tenant's line or the whole queue is too long. Call it after `wait`,
   * once every waiter who can be served has been.
   */
  trim(requester: Requester): void {
    const { maxWaiting, resource } = this.#options;
    const { tenant, guest = false } = requester;
    const line = this.#lines.get(lineOf(requester)) ?? [];
    const tenantMax = requester.maxWaiting ?? Math.ceil(maxWaiting / 2);
    const maxLineLength = guest ? guestShare(tenantMax) : tenantMax;
    const isOverfull = guest
      ? this.#waitingGuests > guestShare(maxWaiting)
      : this.#waiting - this.#waitingGuests > maxWaiting;
    if (
      line.length > maxLineLength &&
      (this.#atCap(requester) || requester.maxWaiting !== undefined)
    ) {
      const message = `Tenant ${tenant} already has ${maxLineLength} ${guest ? 'guests' : 'callers'} waiting for ${resource}.`;
      line.at(-1)?.reject(new LeaseholdError('TENANT_BUSY', message));
    } else if (isOverfull) {
      // The longest line loses a waiter, so that one tenant's flood cannot keep others out of the
      // queue.
      let longest = line;
      for (const other of this.#lines.values()) {
        const isSameKind = (other[0]?.requester.guest ?? false) === guest;
        if (isSameKind && other.length > longest.length) longest = other;
      }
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
    const key = lineOf(waiter.requester);
    this.#count(waiter.requester, 1);
    waiter.resolve(grant);
    const line = this.#lines.get(key);
    if (!line) return;
    // Inserting the line again moves it to the end of the map's order.
    this.#lines.delete(key);
    this.#lines.set(key, line);
  }

  needs(): Need[] {
    return [...this.#lines.values()].flat().map((waiter) => waiter.need);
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
    const { max } = this.#options;
    const cap = requester.maxHeld ?? Math.ceil(max / 2);
    // Rounded down, so that a tenant's callers and guests together leave something for the others.
    return requester.guest ? Math.max(1, Math.floor(Math.min(cap, max) / 2)) : cap;
  }

  #atOwnCap(requester: Requester): boolean {
    return (this.#held.get(lineOf(requester)) ?? 0) >= this.#capOf(requester);
  }

  #atCap(requester: Requester): boolean {
    if (requester.guest && this.#heldByGuests >= guestShare(this.#options.max)) return true;
    return this.#atOwnCap(requester);
  }

  #count(requester: Requester, change: number): void {
    const key = lineOf(requester);
    const held = (this.#held.get(key) ?? 0) + change;
    if (held > 0) this.#held.set(key, held);
    else this.#held.delete(key);
    if (requester.guest) this.#heldByGuests += change;
  }

  #timeoutError({ requester, need }: Waiter<Need, Grant>): Error {
    const { resource, timeoutMs, max } = this.#options;
    if (!this.#atCap(requester) || this.#capOf(requester) >= max) {
      return this.#options.explain?.(need) ?? this.#exhausted(`Waited ${timeoutMs} ms`);
    }
    if (!this.#atOwnCap(requester)) {
      const message = `Waited ${timeoutMs} ms: guests hold all ${guestShare(max)} ${resource} that they may.`;
      return new LeaseholdError('POOL_EXHAUSTED', message);
    }
    const { tenant, guest } = requester;
    const holder = guest
      ? `The guests of tenant ${tenant} held their`
      : `Tenant ${tenant} held its`;
    return new LeaseholdError(
      'TENANT_BUSY',
      `${holder} ${this.#capOf(requester)} ${resource} for all of the ` +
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
