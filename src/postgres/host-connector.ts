import { LRUCache } from 'lru-cache';
import type pg from 'pg';
import type { Address, ConnectionSettings } from '../config/settings.ts';
import { doubled } from '../scheduling/timer-limit.ts';
import { performance } from '../timers.ts';
import { ConnectRace } from './connect-race.ts';
import { openClient } from './open-client.ts';
import { untilAwake, type WakeOptions } from './waking.ts';

const MAX_REMEMBERED_HOSTS = 10_000;
/** The least that a connect gets when a wait is about to end. */
const LAST_TRY_MS = 250;
/** In a long wait, the time between two tries of a connect grows to this share of the wait. */
const MAX_GAP_SHARE = 0.1;

export const hostOf = ({ host, port }: Address): string => `${host.toLowerCase()}:${port}`;

/** A wait for a host that may be waking. */
interface Wait {
  /** When its connects are given up, by `performance.now()`. */
  endsAt: number;
  onSlow: () => void;
}

/**
 * Opens connections, and decides how long each may take. That is `connectTimeoutMs`, unless the
 * host is being waited for or has been seen to need longer. All parts of an instance share one.
 */
export class HostConnector {
  readonly #settings: ConnectionSettings;
  /** The connect limits of the hosts that have been slower than `connectTimeoutMs`. */
  readonly #slowHosts = new LRUCache<string, number>({ max: MAX_REMEMBERED_HOSTS });
  readonly #waits = new Map<string, Set<Wait>>();
  /** The hosts to which one connect has timed out and is left open, to see if it gets through. */
  readonly #overdue = new Set<string>();
  readonly #running = new Set<ConnectRace>();
  readonly #errors = new WeakSet<Error>();
  #closed = false;

  constructor(settings: ConnectionSettings) {
    this.#settings = settings;
  }

  /** When a wait for a waking server ends, if it begins now. */
  wakeDeadline(): number {
    const { wakeTimeoutMs, startDeadline = Infinity } = this.#settings;
    return Math.min(performance.now() + wakeTimeoutMs, startDeadline);
  }

  /**
   * Repeats `attempt` while the address's server may be waking. Meanwhile a connect to its host is
   * not given up before the deadline. `onWait` is called once, when the waiting begins: with the
   * error, or with undefined if a connect has outlasted its usual limit.
   */
  async whileWaking<T>(
    address: Address,
    options: WakeOptions,
    attempt: () => Promise<T>,
  ): Promise<T> {
    let waited = false;
    const onWait = (error?: unknown): void => {
      if (!waited) options.onWait(error);
      waited = true;
    };
    const host = hostOf(address);
    const usualEnd = performance.now() + this.#limitMs(host);
    const { startDeadline = Infinity } = this.#settings;
    const wait = {
      endsAt: Math.min(Math.max(options.deadline, usualEnd), startDeadline),
      onSlow: onWait,
    };
    const waits = this.#waits.get(host) ?? new Set();
    this.#waits.set(host, waits.add(wait));
    try {
      return await untilAwake({ ...options, onWait }, attempt);
    } finally {
      waits.delete(wait);
    }
  }

  /**
   * Resolves the login name, and connects with `openClient`. The connect gets at least
   * `minLimitMs`, except at the end of a wait.
   */
  async open(
    { loginName, ...rest }: Address,
    applicationName: string,
    onLost: () => void,
    minLimitMs = 0,
  ): Promise<pg.Client> {
    const address = loginName ? { ...rest, user: await loginName.resolve() } : rest;
    const host = hostOf(address);
    const limitMs = Math.max(this.#limitMs(host), minLimitMs);
    const race = new ConnectRace(
      (signal) => openClient(address, { applicationName, connectTimeoutMs: 0, signal }, onLost),
      (tookMs) => this.#record(host, tookMs),
    );
    const [wait] = this.#waits.get(host) ?? [];
    const leftMs = wait ? Math.max(LAST_TRY_MS, wait.endsAt - performance.now()) : limitMs;
    if (wait) race.addTriesAfter(limitMs, Math.max(limitMs, leftMs * MAX_GAP_SHARE), wait.onSlow);
    const client = await this.#resultOf(race, leftMs);
    if (client) return client;
    // The host may be dead now, and its next callers should not wait longer than usual.
    this.#slowHosts.delete(host);
    if (wait || this.#closed || this.#overdue.has(host)) race.abort();
    else void this.#observe(host, race, this.#settings.wakeTimeoutMs - limitMs);
    throw new Error('timeout expired');
  }

  /** Whether the error is that of a connect, and not of a statement. */
  hasThrown(error: unknown): boolean {
    return error instanceof Error && this.#errors.has(error);
  }

  /** Ends the connects that are under way, so that none keeps the process alive. */
  close(): void {
    this.#closed = true;
    for (const race of this.#running) race.abort();
  }

  async #resultOf(race: ConnectRace, limitMs: number): Promise<pg.Client | undefined> {
    this.#running.add(race);
    try {
      return await race.within(limitMs);
    } catch (error) {
      if (error instanceof Error) this.#errors.add(error);
      throw error;
    } finally {
      this.#running.delete(race);
    }
  }

  #limitMs(host: string): number {
    return this.#slowHosts.get(host) ?? this.#settings.connectTimeoutMs;
  }

  #record(host: string, tookMs: number): void {
    const { connectTimeoutMs, wakeTimeoutMs } = this.#settings;
    if (tookMs <= connectTimeoutMs) return;
    const longestMs = Math.max(wakeTimeoutMs, doubled(connectTimeoutMs));
    this.#slowHosts.set(host, Math.min(doubled(tookMs), longestMs));
  }

  /** Lets a connect go on after its caller has failed, to tell a slow host from a dead one. */
  async #observe(host: string, race: ConnectRace, forMs: number): Promise<void> {
    this.#overdue.add(host);
    const client = await this.#resultOf(race, Math.max(0, forMs)).catch(() => undefined);
    client?.connection.stream.destroy();
    race.abort();
    this.#overdue.delete(host);
  }
}
