import { performance, setTimeout } from '../timers.ts';
import type { Endpoint } from './endpoint.ts';
import { readReplayedPosition, readWalPosition } from './wal-position.ts';

const REQUESTER = { tenant: 'replica watch' };
const POLL_MS = 250;
/**
 * After a quiet period the replicas' state is out of date, so a read waits up to this long for a
 * poll.
 */
const FIRST_POLL_WAIT_MS = 250;

interface ReplicaStatus {
  /** The WAL position that the replica has replayed. */
  position: bigint;
  /** The time of the latest sample of the primary whose position this replica has reached. */
  caughtUpAt: number;
  polling: boolean;
}

/**
 * Tracks how far the replicas of one server have replayed. It polls only while reads ask for a
 * replica. Lag is measured against the primary's position, so a replica whose stream has stopped
 * counts as lagging.
 */
export class ReplicaWatch {
  readonly #maxLagMs: number;
  readonly #statuses: ReplicaStatus[];
  #primarySamples: { at: number; position: bigint }[] = [];
  #polledAt = -Infinity;
  #firstPoll: Promise<unknown> | undefined;
  #next = 0;

  readonly #primary: Endpoint;
  readonly #replicas: Endpoint[];

  constructor(primary: Endpoint, replicas: Endpoint[], maxLagMs: number) {
    this.#primary = primary;
    this.#replicas = replicas;
    this.#maxLagMs = maxLagMs;
    this.#statuses = replicas.map(() => ({ position: 0n, caughtUpAt: -Infinity, polling: false }));
  }

  /** The index of a healthy replica that has replayed `position`, if there is one. */
  async choose(position: bigint): Promise<number | undefined> {
    const age = performance.now() - this.#polledAt;
    if (age >= Math.min(POLL_MS, this.#maxLagMs / 2)) {
      const poll = this.#poll();
      if (age >= this.#maxLagMs / 2) {
        const timeout = new Promise<void>((resolve) =>
          setTimeout(resolve, FIRST_POLL_WAIT_MS).unref(),
        );
        this.#firstPoll = Promise.race([poll, timeout]);
      }
    }
    await this.#firstPoll;
    const freshAfter = performance.now() - this.#maxLagMs;
    const usable = [...this.#statuses.entries()].filter(
      ([, status]) => status.caughtUpAt >= freshAfter && status.position >= position,
    );
    const chosen = usable[this.#next % usable.length];
    this.#next++;
    return chosen?.[0];
  }

  markDown(index: number): void {
    const status = this.#statuses[index];
    if (status) status.caughtUpAt = -Infinity;
  }

  async #poll(): Promise<void> {
    const at = performance.now();
    this.#polledAt = at;
    this.#primarySamples = this.#primarySamples.filter(
      (sample) => sample.at >= at - this.#maxLagMs,
    );
    await readWalPosition(this.#primary, REQUESTER, 'pg_current_wal_flush_lsn()').then(
      (position) => this.#primarySamples.push({ at, position }),
      // Ignored: if the primary cannot be polled, the replicas soon count as lagging and get no
      // reads.
      () => {},
    );
    await Promise.all(this.#replicas.map((endpoint, index) => this.#pollOne(endpoint, index)));
  }

  async #pollOne(endpoint: Endpoint, index: number): Promise<void> {
    const status = this.#statuses[index];
    if (!status || status.polling) return;
    status.polling = true;
    try {
      const replayed = await readReplayedPosition(endpoint, REQUESTER);
      const reached = this.#primarySamples.findLast((sample) => sample.position <= replayed);
      status.position = replayed;
      status.caughtUpAt = reached?.at ?? status.caughtUpAt;
    } catch {
      this.markDown(index);
    } finally {
      status.polling = false;
    }
  }
}

/**
 * A placement's database on each replica of its server. `watch.choose` gives an index in
 * `endpoints`.
 */
export interface Replicas {
  readonly watch: ReplicaWatch;
  readonly endpoints: Endpoint[];
}
