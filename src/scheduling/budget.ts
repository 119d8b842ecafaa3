import { LeaseholdError } from '../errors.ts';
import type { Clock } from './clock.ts';
import { FairQueue, type Requester, type Waiter } from './fair-queue.ts';

export interface Closable {
  /** Never rejects. Resolves once the server no longer counts the connection. */
  close(): Promise<void>;
}

/** Opens connections to one database. Connectors with the same key share their connections. */
export interface Connector<C> {
  readonly key: string;
  /** Must settle within a bounded time. It calls `onLost` if the connection dies later. */
  open(onLost: () => void): Promise<C>;
  /** Whether several callers may borrow this connection together. By default they may not. */
  mayShare?(connection: C, idleMs: number): boolean;
}

/** One use of a connection by several callers, who each have a loan of it. */
export interface Sharing {
  /** Lets no more callers join. */
  close(): void;
  /** The same, but only if the connection is wanted back: by a waiter, or for its age. */
  closeIfWanted(): void;
  /** Keeps the connection in use until the returned function is called. No tenant's cap counts it. */
  hold(): Loan<never>['release'];
}

export interface Loan<C> {
  readonly connection: C;
  /** How long the connection was idle before it was borrowed. */
  readonly idleMs: number;
  /** Set if other callers may have a loan of the same connection. */
  readonly sharing: Sharing | undefined;
  /**
   * Once its last borrower has called this, the connection returns to the budget. It is closed
   * instead if any of them found it not `reusable`. A second call does nothing.
   */
  readonly release: (reusable: boolean) => void;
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
  /** Whether a connect failed because the whole server is out of connections. */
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

/** Roughly how long a connect takes, and so how long it is worth waiting for an open connection. */
const CONNECT_COST_MS = 20;
/**
 * After waiting this long, a caller may evict a connection even if its own database has waiters.
 */
const OVERDUE_MS = 200;
/**
 * Connecting is slow, so a new connection keeps serving its own database's waiters for this long.
 */
const MIN_TENURE_MS = 100;
/** How long no connection is opened after the server has said that it is full. */
const SERVER_FULL_MS = 250;
const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 2000;
const SWEEP_MS = 1000;
/** Each sweep multiplies the use counts by this, which halves them in half a minute. */
const USE_DECAY = 0.977;
/** A group without connections or waiters is forgotten once its recent uses fall below this. */
const MIN_RECENT_USES = 0.25;
/** Outweighs any use count, so that a connection whose borrower will be back is evicted last. */
const BETWEEN_STATEMENTS_WORTH = 1e9;
/**
 * While this many connections are opening or serving their first caller, a waiter evicts none that
 * is worth more than its own would be. It waits for one of those, and busy databases keep theirs.
 */
const ENOUGH_TURNOVER = 4;
/** In a smaller budget, a place that is kept free would be missed too much. */
const MIN_SIZE_TO_CLOSE_AHEAD = 8;
/** The share of the budget that may be spent on connects to databases whose last connect failed. */
const MAX_PROBING_SHARE = 0.25;
/** A connection's lifetime is cut by up to this share, so that they do not all retire together. */
const LIFETIME_JITTER = 0.1;

/** The connections of one connector's database. */
interface Group<C> {
  readonly connector: Connector<C>;
  /** The most recently used connection is last. */
  readonly idle: Slot<C>[];
  open: number;
  opening: boolean;
  /** How many connections were asked for lately. The count decays by `USE_DECAY`. */
  recentUses: number;
  /** The shared connection that more callers may join. */
  offer: Offer<C> | undefined;
  failure: { error: Error; backoffMs: number; retryAt: number } | undefined;
}

/** An open connection, with what the budget records about it. */
interface Slot<C> {
  readonly connection: C;
  readonly group: Group<C>;
  readonly openedAt: number;
  retireAt: number;
  idleSince: number;
  lastRequester: BudgetRequester | undefined;
  borrowers: number;
}

interface Offer<C> extends Sharing {
  readonly slot: Slot<C>;
  /** The part of the connection that nobody has borrowed. */
  room: number;
}

/** What a caller asks for. */
interface Need<C> {
  readonly group: Group<C>;
  /** The part of a connection that it needs. With 1 it shares with nobody. */
  readonly part: number;
}

const isBetweenStatements = <C>({ lastRequester, idleSince }: Slot<C>, now: number): boolean =>
  !!lastRequester?.active && now - idleSince < CONNECT_COST_MS;

/**
 * What keeping an idle connection saves. A database's second connection saves far fewer connects
 * than its first, so the uses are divided by the square of its number of connections.
 */
const worthOf = <C>(slot: Slot<C>, now: number): number =>
  slot.group.recentUses / slot.group.open ** 2 +
  (isBetweenStatements(slot, now) ? BETWEEN_STATEMENTS_WORTH : 0);

const fits = (part: number, { room }: { room: number }): boolean => part < 1 && part <= room;

const canLend = <C>({ group, part }: Need<C>): boolean =>
  group.idle.length > 0 || (!!group.offer && fits(part, group.offer));

/**
 * A hard cap on the connections to one server, shared by all of its databases.
 *
 * `#size` counts every connection that is opening, idle, in use or closing, and never exceeds
 * `max`. Each database opens one connection at a time. So a burst opens no more than it turns out
 * to need, and a database that never answers takes up only one place. Waiters stay in the queue
 * until they are served.
 *
 * Callers who need only a part of a connection share one. Each counts against its tenant's cap as
 * if it had the whole, so that sharing gives no tenant more than it would otherwise get.
 */
export class Budget<C extends Closable> {
  readonly #options: BudgetOptions;
  readonly #clock: Clock;
  readonly #queue: FairQueue<Need<C>, Loan<C>>;
  readonly #groups = new Map<string, Group<C>>();
  readonly #idle = new Set<Slot<C>>();
  readonly #inUse = new Set<Slot<C>>();
  #size = 0;
  #opening = 0;
  #discarding = 0;
  #offers = 0;
  #probing = 0;
  #opened = 0;
  #evicted = 0;
  #serverFullUntil = -Infinity;
  #lastContactAt = -Infinity;
  #cancelRedispatch: (() => void) | undefined;
  #cancelSweep: (() => void) | undefined;
  #closed: PromiseWithResolvers<void> | undefined;

  constructor(options: BudgetOptions) {
    this.#options = options;
    this.#clock = options.clock;
    this.#queue = new FairQueue({
      ...options,
      resource: 'connections',
      explain: ({ group }) => this.#explainTimeout(group),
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

  /** True once no connection is open and every group has been forgotten. */
  get unused(): boolean {
    return this.#groups.size === 0 && this.#size === 0;
  }

  /** For how long there has been no connection to the server, and no failed try to open one. */
  get quietMs(): number {
    return this.#idle.size + this.#inUse.size > 0 ? 0 : this.#clock.now() - this.#lastContactAt;
  }

  /**
   * Returns a promise only if the caller has to wait. A caller who gives a `part` below 1 may get a
   * connection together with others, whose parts add up to 1 at most.
   */
  acquire(
    connector: Connector<C>,
    requester: BudgetRequester,
    part = 1,
  ): Loan<C> | Promise<Loan<C>> {
    const group = this.#groups.get(connector.key) ?? this.#addGroup(connector);
    group.recentUses++;
    const need = { group, part };
    if (canLend(need) && this.#queue.tryHold(requester)) return this.#lend(need, requester);
    if (group.failure && group.open === 0 && !this.#mayOpen(group)) {
      return Promise.reject(group.failure.error);
    }
    const turn = this.#queue.wait(requester, need);
    this.#dispatch();
    this.#queue.trim(requester);
    return turn;
  }

  /** Forgets a connector's failed connects. Call it when their cause has just been fixed. */
  resetBackoff(connector: Connector<C>): void {
    const group = this.#groups.get(connector.key);
    if (group) group.failure = undefined;
  }

  /** Closes one connector's connections, or else all. Those in use are closed on their release. */
  retire(connector?: Connector<C>): void {
    for (const slot of [...this.#idle, ...this.#inUse]) {
      if (connector && slot.group.connector.key !== connector.key) continue;
      this.#retire(slot);
    }
  }

  /** Rejects the waiters and closes every connection, including those in use. */
  close(error: Error): Promise<void> {
    if (!this.#closed) {
      this.#closed = Promise.withResolvers();
      this.#queue.close(error);
      this.#cancelSweep?.();
      this.#cancelRedispatch?.();
      for (const slot of [...this.#idle, ...this.#inUse]) this.#discard(slot);
      this.#dispatch();
    }
    return this.#closed.promise;
  }

  #addGroup(connector: Connector<C>): Group<C> {
    const group = {
      connector,
      idle: [],
      open: 0,
      opening: false,
      recentUses: 0,
      offer: undefined,
      failure: undefined,
    };
    this.#groups.set(connector.key, group);
    if (!this.#closed) this.#cancelSweep ??= this.#clock.after(SWEEP_MS, () => this.#sweep());
    return group;
  }

  #dispatch(): void {
    if (this.#closed && this.#size === 0) this.#closed.resolve();
    if (this.#queue.waiting === 0) return this.#closeAhead();
    const now = this.#clock.now();
    const hasRoom = (): boolean => this.#size < this.#options.max && now >= this.#serverFullUntil;
    // The first pass gives idle connections to waiters for the same database, and evicts only for
    // overdue waiters. The second pass may evict whichever idle connections are left over.
    for (const mayTakeLeftovers of [false, true]) {
      for (const waiter of this.#queue.turns()) {
        if (this.#idle.size + this.#offers === 0 && !hasRoom()) break;
        const { need, requester } = waiter;
        const { group } = need;
        if (canLend(need)) this.#queue.serve(waiter, this.#lend(need, requester));
        else if (!this.#mayOpen(group)) continue;
        else if (hasRoom()) void this.#open(group);
        else {
          const victim = this.#victimFor(waiter, mayTakeLeftovers, now);
          if (victim) void this.#open(group, victim);
        }
      }
    }
    if (this.#queue.waiting > 0 && (this.#idle.size > 0 || this.#size < this.#options.max)) {
      // There is capacity, so a waiter may be held back only by a delay. Try again shortly.
      this.#cancelRedispatch ??= this.#clock.after(CONNECT_COST_MS / 2, () => {
        this.#cancelRedispatch = undefined;
        this.#dispatch();
      });
    }
  }

  #mayOpen({ opening, failure }: Group<C>): boolean {
    if (opening || !failure) return !opening;
    return (
      this.#clock.now() >= failure.retryAt && this.#probing < this.#options.max * MAX_PROBING_SHARE
    );
  }

  /**
   * Chooses an idle connection to close, to make room for a connection to the waiter's database.
   */
  #victimFor(
    { need: { group }, since }: Waiter<Need<C>, Loan<C>>,
    mayTakeLeftovers: boolean,
    now: number,
  ): Slot<C> | undefined {
    const overdue = now - since >= OVERDUE_MS;
    if (!overdue && (!mayTakeLeftovers || (group.open > 0 && now - since < CONNECT_COST_MS)))
      return;
    const mustYield = (slot: Slot<C>): boolean => overdue && now - slot.openedAt >= MIN_TENURE_MS;
    const victim = this.#cheapestIdle(
      now,
      (slot) => mustYield(slot) || (mayTakeLeftovers && !isBetweenStatements(slot, now)),
    );
    if (!victim || overdue || worthOf(victim, now) <= group.recentUses) return victim;
    const serving = [...this.#inUse].filter(
      (slot) => !slot.lastRequester && now - slot.openedAt < MIN_TENURE_MS,
    );
    const turningOver = this.#opening + serving.length;
    return turningOver < Math.min(ENOUGH_TURNOVER, this.#options.max / 2) ? victim : undefined;
  }

  #cheapestIdle(now: number, mayClose: (slot: Slot<C>) => boolean): Slot<C> | undefined {
    let cheapest: Slot<C> | undefined;
    let lowest = Infinity;
    for (const slot of this.#idle) {
      const worth = worthOf(slot, now);
      if (worth >= lowest || !mayClose(slot)) continue;
      cheapest = slot;
      lowest = worth;
    }
    return cheapest;
  }

  /**
   * While more databases are in use than the budget has places, keeps one place free. The next
   * connect then need not wait for another connection to close.
   */
  #closeAhead(): void {
    const { max } = this.#options;
    const isCrowded = max >= MIN_SIZE_TO_CLOSE_AHEAD && this.#groups.size > max;
    if (!isCrowded || this.#size - this.#discarding < max) return;
    const now = this.#clock.now();
    const victim = this.#cheapestIdle(now, (slot) => !isBetweenStatements(slot, now));
    if (!victim) return;
    this.#evicted++;
    this.#discard(victim);
  }

  /** Joins the shared connection, or else takes an idle one. `canLend` must be true. */
  #lend({ group, part }: Need<C>, requester: BudgetRequester): Loan<C> {
    const { offer } = group;
    if (offer && fits(part, offer)) return this.#loanOf(offer.slot, requester, 0, offer, part);
    const slot = group.idle.at(-1) as Slot<C>;
    this.#untrack(slot);
    this.#inUse.add(slot);
    const idleMs = this.#clock.now() - slot.idleSince;
    const shares = part < 1 && group.connector.mayShare?.(slot.connection, idleMs);
    return this.#loanOf(slot, requester, idleMs, shares ? this.#offer(slot) : undefined, part);
  }

  #offer(slot: Slot<C>): Offer<C> {
    const { group } = slot;
    const offer: Offer<C> = {
      slot,
      room: 1,
      close: () => {
        if (group.offer === offer) this.#withdrawOffer(slot);
      },
      closeIfWanted: () => {
        const isAwaited = this.#queue.waiting > 0 && !this.#queue.turns().next().done;
        if (isAwaited || this.#clock.now() >= slot.retireAt) offer.close();
      },
      hold: () => this.#loanOf(slot, undefined, 0, offer, 0).release,
    };
    if (!group.offer) this.#offers++;
    group.offer = offer;
    return offer;
  }

  #withdrawOffer(slot: Slot<C>): void {
    if (slot.group.offer?.slot !== slot) return;
    slot.group.offer = undefined;
    this.#offers--;
  }

  #loanOf(
    slot: Slot<C>,
    requester: BudgetRequester | undefined,
    idleMs: number,
    sharing: Offer<C> | undefined,
    part: number,
  ): Loan<C> {
    if (sharing) sharing.room -= part;
    slot.borrowers++;
    let released = false;
    const release = (reusable: boolean): void => {
      if (released) return;
      released = true;
      if (sharing) sharing.room += part;
      if (requester) this.#queue.release(requester);
      if (!this.#inUse.has(slot)) return;
      slot.lastRequester = requester ?? slot.lastRequester;
      if (!reusable) this.#retire(slot);
      slot.borrowers--;
      if (slot.borrowers === 0) {
        this.#withdrawOffer(slot);
        if (this.#clock.now() < slot.retireAt) this.#makeIdle(slot);
        else this.#discard(slot);
      }
      this.#dispatch();
    };
    return { connection: slot.connection, idleMs, sharing, release };
  }

  /** Closes the connection, or has it closed once it is released. */
  #retire(slot: Slot<C>): void {
    slot.retireAt = -Infinity;
    this.#withdrawOffer(slot);
    if (this.#idle.has(slot)) this.#discard(slot);
  }

  #makeIdle(slot: Slot<C>): void {
    this.#inUse.delete(slot);
    slot.idleSince = this.#clock.now();
    slot.group.idle.push(slot);
    this.#idle.add(slot);
  }

  #untrack(slot: Slot<C>): void {
    const { idle } = slot.group;
    if (this.#idle.delete(slot)) idle.splice(idle.lastIndexOf(slot), 1);
    else this.#inUse.delete(slot);
  }

  /**
   * Closes the connection but leaves `#size` unchanged: the caller frees that place or reuses it.
   */
  #closeSlot(slot: Slot<C>): Promise<void> {
    this.#untrack(slot);
    slot.group.open--;
    this.#lastContactAt = this.#clock.now();
    return slot.connection.close();
  }

  #discard(slot: Slot<C>): void {
    this.#discarding++;
    void this.#closeSlot(slot).then(() => {
      this.#discarding--;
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
        await this.#closeSlot(victim);
      } else this.#size++;
      await this.#connect(group);
    } catch (error) {
      this.#size--;
      this.#onConnectFailed(group, error as Error);
    }
    group.opening = false;
    this.#opening--;
    this.#probing -= probes;
    this.#dispatch();
  }

  async #connect(group: Group<C>): Promise<void> {
    let onLost = (): void => {};
    const connection = await group.connector.open(() => onLost());
    const now = this.#clock.now();
    const retireAt = now + this.#options.maxLifetimeMs * (1 - Math.random() * LIFETIME_JITTER);
    const slot: Slot<C> = {
      connection,
      group,
      openedAt: now,
      retireAt,
      idleSince: now,
      lastRequester: undefined,
      borrowers: 0,
    };
    onLost = () => this.#retire(slot);
    group.open++;
    group.failure = undefined;
    this.#opened++;
    if (this.#closed) this.#discard(slot);
    else this.#makeIdle(slot);
  }

  #onConnectFailed(group: Group<C>, error: Error): void {
    const now = this.#clock.now();
    this.#lastContactAt = now;
    if (this.#options.isServerFull(error)) {
      this.#serverFullUntil = now + SERVER_FULL_MS;
      for (const slot of [...this.#idle]) if (slot.group !== group) this.#discard(slot);
      return;
    }
    const backoffMs = Math.min(MAX_BACKOFF_MS, (group.failure?.backoffMs ?? FIRST_BACKOFF_MS) * 2);
    group.failure = { error, backoffMs, retryAt: now + backoffMs / 2 };
    // If the database has open connections, they will serve its waiters.
    if (group.open === 0) this.#queue.rejectWhere((need) => need.group === group, error);
  }

  #explainTimeout(group: Group<C>): Error | undefined {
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
    const awaited = new Set(this.#queue.needs().map(({ group }) => group));
    for (const [key, group] of this.#groups) {
      group.recentUses *= USE_DECAY;
      const inUse = group.open > 0 || group.opening || awaited.has(group);
      if (group.recentUses < MIN_RECENT_USES && !inUse) this.#groups.delete(key);
    }
    this.#cancelSweep =
      this.#groups.size > 0 ? this.#clock.after(SWEEP_MS, () => this.#sweep()) : undefined;
  }
}
