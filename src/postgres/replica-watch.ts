import type { Endpoint } from './endpoint.ts';
import { readWalPosition } from './wal-position.ts';

const CLAIM = { tenant: 'replica watch' };
const POLL_MS = 250;
/** The first read after a quiet time waits this long to learn how the replicas are. */
const FIRST_LOOK_MS = 250;

interface ReplicaStatus {
  /** The WAL position replayed. */
  position: bigint;
  /** When the primary was last seen at a position that this replica has reached. */
  caughtUpAt: number;
  polling: boolean;
}

/**
 * Knows how far the replicas of one server have replayed. It looks only while reads ask for them.
 * Lag is measured against the primary, so a replica that lost its stream counts as lagging.
 */
export class ReplicaWatch {
  readonly #maxLagMs: number;
  readonly #standings: ReplicaStatus[];
  #samples: { at: number; position: bigint }[] = [];
  #polledAt = -Infinity;
  #firstLook: Promise<unknown> | undefined;
  #next = 0;

  readonly #primary: Endpoint;
  readonly #replicas: Endpoint[];

  constructor(primary: Endpoint, replicas: Endpoint[], maxLagMs: number) {
    this.#primary = primary;
    this.#replicas = replicas;
    this.#maxLagMs = maxLagMs;
    this.#standings = replicas.map(() => ({ position: 0n, caughtUpAt: -Infinity, polling: false }));
  }

  /** The index of a healthy replica that has replayed `position`, if there is one. */
  async choose(position: bigint): Promise<number | undefined> {
    const age = performance.now() - this.#polledAt;
    if (age >= Math.min(POLL_MS, this.#maxLagMs / 2)) {
      const poll = this.#poll();
      if (age >= this.#maxLagMs / 2) {
        const patience = new Promise((resolve) => setTimeout(resolve, FIRST_LOOK_MS).unref());
        this.#firstLook = Promise.race([poll, patience]);
      }
    }
    await this.#firstLook;
    const freshAfter = performance.now() - this.#maxLagMs;
    const fit = [...this.#standings.entries()].filter(
      ([, standing]) => standing.caughtUpAt >= freshAfter && standing.position >= position,
    );
    return fit[this.#next++ % fit.length]?.[0];
  }

  markDown(index: number): void {
    const standing = this.#standings[index];
    if (standing) standing.caughtUpAt = -Infinity;
  }

  async #poll(): Promise<void> {
    const at = (this.#polledAt = performance.now());
    this.#samples = this.#samples.filter((sample) => sample.at >= at - this.#maxLagMs);
    await readWalPosition(this.#primary, CLAIM, 'pg_current_wal_flush_lsn()').then(
      (position) => this.#samples.push({ at, position }),
      // Without news of the primary, the replicas age out by themselves.
      () => {},
    );
    await Promise.all(this.#replicas.map((endpoint, index) => this.#pollOne(endpoint, index)));
  }

  async #pollOne(endpoint: Endpoint, index: number): Promise<void> {
    const standing = this.#standings[index];
    if (!standing || standing.polling) return;
    standing.polling = true;
    try {
      const replayed = await readWalPosition(endpoint, CLAIM, 'pg_last_wal_replay_lsn()');
      const reached = this.#samples.findLast((sample) => sample.position <= replayed);
      standing.position = replayed;
      standing.caughtUpAt = reached?.at ?? standing.caughtUpAt;
    } catch {
      this.markDown(index);
    } finally {
      standing.polling = false;
    }
  }
}

/** A placement's database on each replica of its server, in the watch's order. */
export interface Replicas {
  readonly watch: ReplicaWatch;
  readonly endpoints: Endpoint[];
}
