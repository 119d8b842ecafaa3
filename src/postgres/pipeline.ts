import type { Loan, Sharing } from '../scheduling/budget.ts';
import { clearTimeout, performance, setImmediate, setTimeout, type Timer } from '../timers.ts';
import type { Batch, BatchOutcome } from './batch.ts';
import { SHORTEST_TIMEOUT_MS, type Connection } from './connection.ts';
import type { Statement } from './statement.ts';

/** A pipeline has stalled if no answer has come for this long, beyond two round trips. */
const STALL_MS = 10;
/** A read that has waited this many times `STALL_MS` behind others is abandoned, even if answers come. */
const MAX_WAIT_IN_STALLS = 2;
/**
 * How long an abandoned read may run before it is cancelled, which closes the connection. After one
 * cancel, `STALL_MS` applies again.
 */
const ABANDONED_STALL_MS = 100;

/** A read that fails if it writes, and so may run twice. */
export interface PipelinedRead {
  /** The statement timeout that the server enforces. */
  readonly timeoutMs: number;
  /** The read between its binding and its scrub. If this throws, it stays `unsent`. */
  compose(): { statements: readonly Statement[]; mainIndex: number };
  /** Called if the pipeline stalls at this read. */
  onStall(): void;
}

/**
 * What became of a read. Unless it is `alone`, the caller must release the connection unused.
 *
 * - `alone`: no other read joined, so nothing was sent and the connection is the caller's.
 * - `unsent`: the pipeline closed first.
 * - `abandoned`: the server may run it, but its answer will be dropped.
 */
export type Verdict = BatchOutcome | 'alone' | 'unsent' | 'abandoned';

export interface Ticket {
  readonly verdict: Promise<Verdict>;
  /** Stops waiting for the answer. The read is cancelled if it holds the connection up. */
  readonly cancel: () => void;
}

interface Entry {
  readonly read: PipelinedRead;
  sentAt: number;
  /** Undefined once the verdict has been given. Nobody then waits for the answer. */
  resolve: ((verdict: Verdict) => void) | undefined;
}

const bySharing = new WeakMap<Sharing, Pipeline>();

/**
 * Reads of any tenants that share a connection, and are sent without waiting for each other's
 * answers. Those of one turn of the event loop go out in one write. Each is a transaction of its own,
 * with its own binding, scrub and Sync, and PostgreSQL answers them in order.
 *
 * When one stalls or fails, the pipeline closes and those behind it are abandoned. The
 * server still runs them, and their answers are dropped: a failure skips the scrub, so they may have
 * seen what it left. The pipeline holds the connection until the last answer has come.
 */
export class Pipeline {
  readonly #connection: Connection;
  readonly #sharing: Sharing;
  readonly #release: (reusable: boolean) => void;
  readonly #scrub: Statement;
  /** The reads of this turn. */
  #unsent: Entry[] = [];
  /** The server is working on the first. */
  readonly #unanswered: Entry[] = [];
  #closed = false;
  #lastFailed = false;
  #stalled = false;
  #timer: Timer | undefined;

  /** Adds a read to the pipeline of a shared loan. `scrub` must suit the connection's database. */
  static join(loan: Loan<Connection>, scrub: Statement, read: PipelinedRead): Ticket {
    const sharing = loan.sharing as Sharing;
    let pipeline = bySharing.get(sharing);
    if (!pipeline) {
      pipeline = new Pipeline(loan.connection, sharing, scrub);
      bySharing.set(sharing, pipeline);
    }
    return pipeline.#add(read);
  }

  private constructor(connection: Connection, sharing: Sharing, scrub: Statement) {
    this.#connection = connection;
    this.#sharing = sharing;
    this.#scrub = scrub;
    this.#release = sharing.hold();
  }

  #add(read: PipelinedRead): Ticket {
    const { promise, resolve } = Promise.withResolvers<Verdict>();
    const entry = { read, resolve, sentAt: Infinity };
    if (this.#closed) decide(entry, 'unsent');
    else if (this.#unsent.push(entry) === 1) setImmediate(() => this.#send());
    return { verdict: promise, cancel: () => this.#cancel(entry) };
  }

  #send(): void {
    if (this.#closed) return;
    if (this.#connection.lost) return void this.#finish();
    const entries = this.#unsent.filter(({ resolve }) => resolve);
    const wasIdle = this.#unanswered.length === 0;
    this.#unsent = [];
    if (wasIdle && entries.length === 1) {
      this.#connection.writeNextAtOnce();
      decide(entries[0] as Entry, 'alone');
      return void this.#finish();
    }
    this.#sharing.closeIfWanted();
    const batches: Batch[] = [];
    const now = performance.now();
    for (const entry of entries) {
      try {
        const { statements, mainIndex } = entry.read.compose();
        batches.push(this.#connection.createBatch(statements, mainIndex, true, this.#onAnswer));
        entry.sentAt = now;
        this.#unanswered.push(entry);
      } catch {
        // The caller gets the same error when it sends the read by itself.
        decide(entry, 'unsent');
      }
    }
    this.#connection.sendAhead(batches);
    if (this.#unanswered.length === 0) void this.#finish();
    else if (wasIdle) this.#watch();
  }

  readonly #onAnswer = (outcome: BatchOutcome): void => {
    decide(this.#unanswered.shift() as Entry, outcome);
    this.#lastFailed = !!outcome.error;
    if (outcome.error) this.#closeFrom(0);
    if (this.#stalled) this.#watch();
    if (this.#unanswered.length + this.#unsent.length === 0) void this.#finish();
  };

  /** Closes the pipeline, and gives up on the unsent reads and on the unanswered from `index` on. */
  #closeFrom(index: number): void {
    this.#closed = true;
    this.#sharing.close();
    for (const entry of this.#unanswered.slice(index)) decide(entry, 'abandoned');
    for (const entry of this.#unsent.splice(0)) decide(entry, 'unsent');
  }

  async #finish(): Promise<void> {
    const connection = this.#connection;
    this.#closeFrom(0);
    clearTimeout(this.#timer);
    // The scrub of any later read that succeeded has cleaned up after a failure.
    if (this.#lastFailed && !connection.lost) {
      const { error } = await connection.run([this.#scrub], 0, SHORTEST_TIMEOUT_MS);
      if (error) connection.preventReuse();
    }
    this.#release(connection.reusable);
  }

  /** Looks after a while whether another answer has come. */
  #watch(): void {
    const [head] = this.#unanswered;
    const nobodyWaits = this.#closed && !head?.resolve;
    const stallMs = nobodyWaits && this.#connection.reusable ? ABANDONED_STALL_MS : STALL_MS;
    const limitMs = Math.ceil(stallMs + 2 * this.#connection.roundTripMs);
    const check = (firedAt: number): void => {
      const [first, second] = this.#unanswered;
      if (!first) return;
      if (first === head) return this.#onStall(head);
      if (second && firedAt - second.sentAt > limitMs * MAX_WAIT_IN_STALLS) this.#closeFrom(1);
      this.#watch();
    };
    this.#stalled = false;
    clearTimeout(this.#timer);
    // If this process was busy, the answers are waiting in the socket. Timers fire before that is
    // read, and immediates after.
    this.#timer = setTimeout(() => setImmediate(check.bind(undefined, performance.now())), limitMs);
  }

  #onStall(head: Entry): void {
    this.#stalled = true;
    this.#timer = this.#connection.destroyAfter(head.read.timeoutMs);
    head.read.onStall();
    this.#closeFrom(1);
    if (!head.resolve) this.#connection.cancel();
  }

  /** A cancel may hit any later read, so it is sent only after a stall has abandoned them all. */
  #cancel(entry: Entry): void {
    const holdsUp = this.#stalled && !!entry.resolve && entry === this.#unanswered[0];
    decide(entry, 'abandoned');
    if (holdsUp) this.#connection.cancel();
  }
}

function decide(entry: Entry, verdict: Verdict): void {
  entry.resolve?.(verdict);
  entry.resolve = undefined;
}
