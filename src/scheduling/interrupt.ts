/**
 * The part of an `AbortSignal` that a queue needs, for callers who wait on nearly every request. It
 * costs far less, and interrupts only those who wait at the time.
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

  /** `reason` is asked for only if somebody waits. */
  fire(reason: () => Error): void {
    if (this.#listeners.length === 0) return;
    this.reason = reason();
    for (const listener of this.#listeners) listener();
  }
}
