/**
 * A cheap stand-in for `AbortSignal`, with only the members that `FairQueue` uses, because nearly
 * every request needs one. Unlike a signal it does not stay aborted: it interrupts only the callers
 * who are waiting when it fires.
 */
export class Interrupt {
  reason: Error | undefined;
  #listeners: (() => void)[] = [];

  throwIfAborted(): void {}

  addEventListener(_type: 'abort', listener: () => void): void {
    this.#listeners.push(listener);
  }

  removeEventListener(_type: 'abort', listener: () => void): void {
    this.#listeners = this.#listeners.filter((other) => other !== listener);
  }

  /** `reason` is called only if somebody is waiting, because creating an error is slow. */
  fire(reason: () => Error): void {
    if (this.#listeners.length === 0) return;
    this.reason = reason();
    for (const listener of this.#listeners) listener();
  }
}
