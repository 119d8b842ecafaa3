import { LeaseholdError } from '../errors.ts';
import type { Clock } from './clock.ts';
import { FairQueue, type Requester, type Waiter } from './fair-queue.ts';

export interface Closable {
  /** Never rejects. Resolves once the other side no longer counts the connection. */
  close(): Promise<void>;
}

/** Somewhere to connect to. Connections to targets with one key are interchangeable. */
export interface Connector<C> {
  readonly key: string;
  /** Settles in bounded time. `lost` is for a connection that dies later. */
  open(lost: () => void): Promise<C>;
}

export interface Loan<C> {
  readonly connection: C;
  /** How long the connection lay unused before this loan. */
  readonly idleMs: number;
  /** Gives the connection back, to be closed unless reusable. A second call does nothing. */
  release(reusable: boolean): void;
}

export interface BudgetRequester extends Requester {
  /** True while the borrower may come back with another statement. */
  readonly active?: boolean;
}

export interface BudgetOptions {
  max: number;
  maxWaiting: number;
  timeoutMs: number;
  idleTimeoutMs: number;
  maxLifetimeMs: number;
  clock: Clock;
  /** Whether a failed open means that the server as a whole has no room. */
  isServerFull(error: unknown): boolean;
}

export interface BudgetStats {
  max: number;
  open: number;
  idle: number;
  waiting: number;
  opened: number;
  evicted: number;
}

/** What a connect costs, and so how long it pays to wait for a connection that exists. */
const CONNECT_COST_MS = 20;
/** After this long a waiter takes a connection whoever else wants it. */
const OVERDUE_MS = 200;
/** A new connection serves its own target's waiters for this long, to repay the connect. */
const TENURE_MS = 100;
const SERVER_FULL_MS = 250;
const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 2000;
const SWEEP_MS = 1000;
/** Per sweep: use counts halve in half a minute. */
const COOLING = 0.977;

interface Group<C> {
  readonly target: Connector<C>;
  /** The most recently used is last. */
  readonly idle: Slot<C>[];
  open: number;
  opening: boolean;
  /** Recent uses. */
  heat: number;
  failure: { error: Error; backoffMs: number; retryAt: number } | undefined;
}

interface Slot<C> {
  readonly connection: C;
  readonly group: Group<C>;
  readonly openedAt: number;
  retireAt: number;
  idleSince: number;
  lastClaim: BudgetRequester | undefined;
}

/**
 * A hard cap on the connections to one server, shared by all its targets.
 *
 * `#size` counts every connection that is opening, idle, lent or closing, and never passes `max`.
 * A target opens one connection at a time, so a burst does not open more than it turns out to need
 * and a target that never answers ties up one place. Waiters stay queued until they are served.
 */
export class Budget<C extends Closable> {
  readonly #options: BudgetOptions;
  readonly #clock: Clock;
  readonly #queue: FairQueue<Group<C>, Loan<C>>;
  readonly #groups = new Map<string, Group<C>>();
  readonly #idle = new Set<Slot<C>>();
  readonly #lent = new Set<Slot<C>>();
  #size = 0;
  #opening = 0;
  #probing = 0;
  #opened = 0;
  #evicted = 0;
  #serverFullUntil = -Infinity;
  #cancelWake: (() => void) | undefined;
  #cancelSweep: (() => void) | undefined;
  #closed: PromiseWithResolvers<void> | undefined;

  constructor(options: BudgetOptions) {
    this.#options = options;
    this.#clock = options.clock;
    this.#queue = new FairQueue({
      ...options,
      resource: 'connections',
      explain: (group) => this.#whyUnserved(group),
    });
  }

  get stats(): BudgetStats {
    return {
      max: this.#options.max,
      open: this.#size,
      idle: this.#idle.size,
      waiting: this.#queue.waiting,
      opened: this.#opened,
      evicted: this.#evicted,
    };
  }

  /** True once nothing is open and nothing is remembered. */
  get unused(): boolean {
    return this.#groups.size === 0 && this.#size === 0;
  }

  /** Returns a promise only if the caller has to wait. */
  acquire(target: Connector<C>, requester: BudgetRequester): Loan<C> | Promise<Loan<C>> {
    const group = this.#groups.get(target.key) ?? this.#addGroup(target);
    group.heat++;
    const slot = group.idle.at(-1);
    if (slot && this.#queue.tryHold(requester)) return this.#lend(slot, requester);
    if (group.failure && group.open === 0 && !this.#mayOpen(group)) {
      return Promise.reject(group.failure.error);
    }
    const turn = this.#queue.wait(requester, group);
    this.#dispatch();
    this.#queue.trim(requester);
    return turn;
  }

  /** Forgets a target's failures, when their cause has just been mended. */
  resetBackoff(target: Connector<C>): void {
    const group = this.#groups.get(target.key);
    if (group) group.failure = undefined;
  }

  /** Answers the waiters and closes every connection, lent ones too. */
  close(error: Error): Promise<void> {
    if (!this.#closed) {
      this.#closed = Promise.withResolvers();
      this.#queue.close(error);
      this.#cancelSweep?.();
      this.#cancelWake?.();
      for (const slot of [...this.#idle, ...this.#lent]) this.#discard(slot);
      this.#dispatch();
    }
    return this.#closed.promise;
  }

  #addGroup(target: Connector<C>): Group<C> {
    const group = { target, idle: [], open: 0, opening: false, heat: 0, failure: undefined };
    this.#groups.set(target.key, group);
    if (!this.#closed) this.#cancelSweep ??= this.#clock.after(SWEEP_MS, () => this.#sweep());
    return group;
  }

  #dispatch(): void {
    if (this.#closed && this.#size === 0) this.#closed.resolve();
    if (this.#queue.waiting === 0) return;
    const now = this.#clock.now();
    const hasRoom = (): boolean => this.#size < this.#options.max && now >= this.#serverFullUntil;
    // Idle connections go to their own target's waiters first. Only what is left is given away,
    // except to a waiter who is overdue.
    for (const leftovers of [false, true]) {
      for (const waiter of this.#queue.turns()) {
        if (this.#idle.size === 0 && !hasRoom()) break;
        const group = waiter.want;
        const slot = group.idle.at(-1);
        if (slot) this.#queue.serve(waiter, this.#lend(slot, waiter.requester));
        else if (!this.#mayOpen(group)) continue;
        else if (hasRoom()) void this.#open(group);
        else {
          const victim = this.#victimFor(waiter, leftovers, now);
          if (victim) void this.#open(group, victim);
        }
      }
    }
    if (this.#queue.waiting > 0 && (this.#idle.size > 0 || this.#size < this.#options.max)) {
      // Someone is held back by time alone.
      this.#cancelWake ??= this.#clock.after(CONNECT_COST_MS / 2, () => {
        this.#cancelWake = undefined;
        this.#dispatch();
      });
    }
  }

  #mayOpen({ opening, failure }: Group<C>): boolean {
    if (opening || !failure) return !opening;
    return this.#clock.now() >= failure.retryAt && this.#probing < this.#options.max / 4;
  }

  #victimFor(
    { want, since }: Waiter<Group<C>, Loan<C>>,
    leftovers: boolean,
    now: number,
  ): Slot<C> | undefined {
    const overdue = now - since >= OVERDUE_MS;
    if (!overdue && (!leftovers || (want.open > 0 && now - since < CONNECT_COST_MS))) return;
    let victim: Slot<C> | undefined;
    let lowest = Infinity;
    for (const slot of this.#idle) {
      const betweenStatements = slot.lastClaim?.active && now - slot.idleSince < CONNECT_COST_MS;
      const mustYield = overdue && now - slot.openedAt >= TENURE_MS;
      if (!mustYield && (!leftovers || betweenStatements)) continue;
      // A target's second connection saves far fewer connects than its first.
      const worth = slot.group.heat / slot.group.open ** 2 + (betweenStatements ? 1e9 : 0);
      if (worth < lowest) [victim, lowest] = [slot, worth];
    }
    // A connection that is opening now will soon be a cheaper one to take.
    const notWorthEvicting = !overdue && this.#opening > 0 && lowest > 2 * want.heat;
    return notWorthEvicting ? undefined : victim;
  }

  #lend(slot: Slot<C>, requester: BudgetRequester): Loan<C> {
    this.#takeOut(slot);
    this.#lent.add(slot);
    let released = false;
    return {
      connection: slot.connection,
      idleMs: this.#clock.now() - slot.idleSince,
      release: (reusable) => {
        if (released) return;
        released = true;
        this.#queue.release(requester);
        if (!this.#lent.has(slot)) return;
        slot.lastClaim = requester;
        if (reusable && this.#clock.now() < slot.retireAt) this.#park(slot);
        else this.#discard(slot);
        this.#dispatch();
      },
    };
  }

  #park(slot: Slot<C>): void {
    this.#lent.delete(slot);
    slot.idleSince = this.#clock.now();
    slot.group.idle.push(slot);
    this.#idle.add(slot);
  }

  #takeOut(slot: Slot<C>): void {
    const { idle } = slot.group;
    if (this.#idle.delete(slot)) idle.splice(idle.lastIndexOf(slot), 1);
    else this.#lent.delete(slot);
  }

  /** The slot's place in `#size` stays taken: the caller frees or reuses it. */
  #shut(slot: Slot<C>): Promise<void> {
    this.#takeOut(slot);
    slot.group.open--;
    return slot.connection.close();
  }

  #discard(slot: Slot<C>): void {
    void this.#shut(slot).then(() => {
      this.#size--;
      this.#dispatch();
    });
  }

  async #open(group: Group<C>, victim?: Slot<C>): Promise<void> {
    const probes = group.failure ? 1 : 0;
    group.opening = true;
    this.#opening++;
    this.#probing += probes;
    try {
      if (victim) {
        this.#evicted++;
        await this.#shut(victim);
      } else this.#size++;
      await this.#connect(group);
    } catch (error) {
      this.#size--;
      this.#failed(group, error as Error);
    }
    group.opening = false;
    this.#opening--;
    this.#probing -= probes;
    this.#dispatch();
  }

  async #connect(group: Group<C>): Promise<void> {
    let lost = (): void => {};
    const connection = await group.target.open(() => lost());
    const now = this.#clock.now();
    // Jitter keeps connections that opened together from retiring together.
    const retireAt = now + this.#options.maxLifetimeMs * (1 - Math.random() / 10);
    const slot: Slot<C> = {
      connection,
      group,
      openedAt: now,
      retireAt,
      idleSince: now,
      lastClaim: undefined,
    };
    lost = () => {
      slot.retireAt = -Infinity;
      if (this.#idle.has(slot)) this.#discard(slot);
    };
    group.open++;
    group.failure = undefined;
    this.#opened++;
    if (this.#closed) this.#discard(slot);
    else this.#park(slot);
  }

  #failed(group: Group<C>, error: Error): void {
    const now = this.#clock.now();
    if (this.#options.isServerFull(error)) {
      this.#serverFullUntil = now + SERVER_FULL_MS;
      for (const slot of [...this.#idle]) if (slot.group !== group) this.#discard(slot);
      return;
    }
    const backoffMs = Math.min(MAX_BACKOFF_MS, (group.failure?.backoffMs ?? FIRST_BACKOFF_MS) * 2);
    group.failure = { error, backoffMs, retryAt: now + backoffMs / 2 };
    // Connections that are open still work, and will serve the waiters.
    if (group.open === 0) this.#queue.rejectWhere((want) => want === group, error);
  }

  #whyUnserved(group: Group<C>): Error | undefined {
    if (this.#clock.now() < this.#serverFullUntil + SERVER_FULL_MS) {
      const message = 'The database server has too many clients. Raise its max_connections.';
      return new LeaseholdError('POOL_EXHAUSTED', message);
    }
    if (!group.opening || group.open > 0) return group.failure?.error;
    return new LeaseholdError('TENANT_UNAVAILABLE', 'The database did not answer in time.');
  }

  #sweep(): void {
    const now = this.#clock.now();
    for (const slot of [...this.#idle]) {
      const expired = now >= slot.retireAt || now - slot.idleSince >= this.#options.idleTimeoutMs;
      if (expired) this.#discard(slot);
    }
    const wanted = this.#queue.wants();
    for (const [key, group] of this.#groups) {
      group.heat *= COOLING;
      const inUse = group.open > 0 || group.opening || wanted.has(group);
      if (group.heat < 0.25 && !inUse) this.#groups.delete(key);
    }
    this.#cancelSweep =
      this.#groups.size > 0 ? this.#clock.after(SWEEP_MS, () => this.#sweep()) : undefined;
  }
}
