import { LeaseholdError } from '../errors.ts';
import type { Clock } from './clock.ts';
import type { Interrupt } from './interrupt.ts';

/** Who asks for a resource, and how much of it they may have. */
export interface Requester {
  readonly tenant: string;
  /** How many the tenant may hold at once. Half of all, when unset. */
  readonly maxHeld?: number | undefined;
  /** How many of the tenant's callers may wait. Half of the queue, when unset. */
  readonly maxWaiting?: number | undefined;
  /** Read only when the caller has to wait, so it can be made lazily. */
  readonly signal?: AbortSignal | Interrupt | undefined;
}

export interface Waiter<Want, Grant> {
  readonly requester: Requester;
  readonly want: Want;
  readonly since: number;
  resolve(grant: Grant): void;
  reject(error: Error): void;
}

export interface FairQueueOptions<Want> {
  /** What is handed out, in the plural, for messages. */
  resource: string;
  max: number;
  maxWaiting: number;
  timeoutMs: number;
  clock: Clock;
  /** A better reason for a missed deadline than "all are in use", if there is one. */
  explain?(want: Want): Error | undefined;
}

/**
 * Callers who wait for a resource, one line per tenant, served in turn. It counts what each tenant
 * holds; whether anything is free is for its owner to know.
 */
export class FairQueue<Want, Grant> {
  readonly #options: FairQueueOptions<Want>;
  readonly #held = new Map<string, number>();
  /** In the order of their turns. No line is empty. */
  readonly #lines = new Map<string, Waiter<Want, Grant>[]>();
  #waiting = 0;
  #closedBy: Error | undefined;

  constructor(options: FairQueueOptions<Want>) {
    this.#options = options;
  }

  get waiting(): number {
    return this.#waiting;
  }

  /** Counts one more for the tenant, unless that would pass its cap or jump its own line. */
  tryHold(requester: Requester): boolean {
    if (this.#closedBy || this.#lines.has(requester.tenant) || this.#atCap(requester)) return false;
    this.#count(requester, 1);
    return true;
  }

  release(requester: Requester): void {
    this.#count(requester, -1);
  }

  /** Settles when the owner serves the caller, or on abort, overflow or the deadline. */
  wait(requester: Requester, want: Want): Promise<Grant> {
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
      const waiter: Waiter<Want, Grant> = {
        requester,
        want,
        since: clock.now(),
        resolve: (grant) => (leave(), resolve(grant)),
        reject: (error) => (leave(), reject(error)),
      };
      const abort = (): void => waiter.reject(signal?.reason as Error);
      const cancelDeadline = clock.after(timeoutMs, () => waiter.reject(this.#tooLate(waiter)));
      signal?.addEventListener('abort', abort);
      const line = this.#lines.get(requester.tenant);
      if (line) line.push(waiter);
      else this.#lines.set(requester.tenant, [waiter]);
      this.#waiting++;
    });
  }

  /** Refuses what is over the queue's lengths. Call it after `wait`, once all who can are served. */
  trim(requester: Requester): void {
    const { maxWaiting, resource } = this.#options;
    const line = this.#lines.get(requester.tenant) ?? [];
    const ownLength = requester.maxWaiting ?? Math.ceil(maxWaiting / 2);
    if (line.length > ownLength && (this.#atCap(requester) || requester.maxWaiting !== undefined)) {
      const message = `Tenant ${requester.tenant} already has ${ownLength} callers waiting for ${resource}.`;
      line.at(-1)?.reject(new LeaseholdError('TENANT_BUSY', message));
    } else if (this.#waiting > maxWaiting) {
      // The longest line pays, so that a flood cannot keep a quiet tenant out of the queue.
      let longest = line;
      for (const other of this.#lines.values()) if (other.length > longest.length) longest = other;
      longest.at(-1)?.reject(this.#exhausted('The queue is full'));
    }
  }

  /** The first waiter of each tenant under its cap, in turn. A served tenant comes round again. */
  *turns(): Generator<Waiter<Want, Grant>> {
    for (const [first] of this.#lines.values())
      if (first && !this.#atCap(first.requester)) yield first;
  }

  serve(waiter: Waiter<Want, Grant>, grant: Grant): void {
    const { tenant } = waiter.requester;
    this.#count(waiter.requester, 1);
    waiter.resolve(grant);
    const line = this.#lines.get(tenant);
    if (line && this.#lines.delete(tenant)) this.#lines.set(tenant, line);
  }

  wants(): Set<Want> {
    return new Set([...this.#lines.values()].flat().map((waiter) => waiter.want));
  }

  rejectWhere(matches: (want: Want) => boolean, error: Error): void {
    for (const waiter of [...this.#lines.values()].flat()) {
      if (matches(waiter.want)) waiter.reject(error);
    }
  }

  /** Answers everyone who waits, and everyone who comes later, with the error. */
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

  #tooLate({ requester, want }: Waiter<Want, Grant>): Error {
    const { resource, timeoutMs, max } = this.#options;
    if (!this.#atCap(requester) || this.#capOf(requester) >= max) {
      return this.#options.explain?.(want) ?? this.#exhausted(`Waited ${timeoutMs} ms`);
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
