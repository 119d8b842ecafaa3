import { FairQueue, type Requester, type FairQueueOptions } from './fair-queue.ts';

/** Admits at most `max` callers at once. Tenants with waiting callers take turns. */
export class Admission {
  readonly #max: number;
  readonly #queue: FairQueue<undefined, undefined>;
  #inside = 0;

  constructor(options: FairQueueOptions<undefined>) {
    this.#max = options.max;
    this.#queue = new FairQueue(options);
  }

  get inside(): number {
    return this.#inside;
  }

  get waiting(): number {
    return this.#queue.waiting;
  }

  /** Returns a promise only if the caller has to wait. Each entry needs exactly one `leave`. */
  enter(requester: Requester): Promise<undefined> | undefined {
    if (this.#inside < this.#max && this.#queue.tryHold(requester)) {
      this.#inside++;
      return undefined;
    }
    const turn = this.#queue.wait(requester, undefined);
    this.#admit();
    this.#queue.trim(requester);
    return turn;
  }

  leave(requester: Requester): void {
    this.#inside--;
    this.#queue.release(requester);
    if (this.#queue.waiting > 0) this.#admit();
  }

  close(error: Error): void {
    this.#queue.close(error);
  }

  #admit(): void {
    for (const waiter of this.#queue.turns()) {
      if (this.#inside >= this.#max) return;
      this.#inside++;
      this.#queue.serve(waiter, undefined);
    }
  }
}
