import { clearTimeout, setTimeout, type Timer } from '../timers.ts';

/** Calls `onIdle` once no work has been running for `limitMs`. */
export class IdleTimer {
  readonly #timer: Timer;
  #running = 0;
  #stopped = false;

  constructor(limitMs: number, onIdle: () => void) {
    this.#timer = setTimeout(() => {
      if (this.#running > 0) return;
      this.stop();
      onIdle();
    }, limitMs);
  }

  /** The time starts again when `work` settles. */
  pauseFor(work: Promise<unknown>): void {
    this.#running++;
    const resume = (): void => {
      this.#running--;
      if (!this.#stopped) this.#timer.refresh();
    };
    work.then(resume, resume);
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }
}
