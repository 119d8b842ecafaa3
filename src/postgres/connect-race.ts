import type pg from 'pg';
import { settlesWithin } from '../scheduling/settles-within.ts';
import { clearTimeout, performance, setTimeout, type Timer } from '../timers.ts';
import { mayBeWaking } from './waking.ts';

/** One or more tries to open the same connection. The first that succeeds ends the others. */
export class ConnectRace {
  readonly #connect: (signal: AbortSignal) => Promise<pg.Client>;
  readonly #onConnected: (tookMs: number) => void;
  readonly #result = Promise.withResolvers<pg.Client>();
  readonly #tries = new Set<AbortController>();
  #timer: Timer | undefined;

  /** Starts the first try. */
  constructor(
    connect: (signal: AbortSignal) => Promise<pg.Client>,
    onConnected: (tookMs: number) => void,
  ) {
    this.#connect = connect;
    this.#onConnected = onConnected;
    this.#result.promise.catch(() => {});
    void this.#try();
  }

  /**
   * Starts another try after `delayMs`, and again after twice as long each time, up to
   * `maxDelayMs`. A proxy that holds a connection while its server wakes needs one long wait, and
   * one that has lost it needs a new one. The two look the same, so the earlier tries stay open.
   */
  addTriesAfter(delayMs: number, maxDelayMs: number, onSlow: () => void): void {
    this.#timer = setTimeout(() => {
      onSlow();
      this.addTriesAfter(Math.min(2 * delayMs, maxDelayMs), maxDelayMs, onSlow);
      void this.#try();
    }, delayMs);
  }

  /** The client, or undefined if the race is still on after `limitMs`. */
  async within(limitMs: number): Promise<pg.Client | undefined> {
    const { promise } = this.#result;
    return (await settlesWithin(limitMs, promise)) ? promise : undefined;
  }

  /** Closes the tries that are under way. */
  abort(cause: unknown = new Error('The connect was given up.')): void {
    clearTimeout(this.#timer);
    for (const each of this.#tries) each.abort();
    this.#tries.clear();
    this.#result.reject(cause);
  }

  async #try(): Promise<void> {
    const own = new AbortController();
    const startedAt = performance.now();
    this.#tries.add(own);
    try {
      const client = await this.#connect(own.signal);
      if (!this.#tries.delete(own)) return void client.connection.stream.destroy();
      this.#onConnected(performance.now() - startedAt);
      this.#result.resolve(client);
      this.abort();
    } catch (error) {
      this.#tries.delete(own);
      if (this.#tries.size === 0 || !mayBeWaking(error)) this.abort(error);
    }
  }
}
