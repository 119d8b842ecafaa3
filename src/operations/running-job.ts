import { setMaxListeners } from 'node:events';
import { LeaseholdError } from '../errors.ts';
import {
  cancelledError,
  type OperationRun,
  type Progress,
} from '../registry/operations/operation.ts';
import type { Registry } from '../registry/registry.ts';
import { clearInterval, setInterval, type Timer } from '../timers.ts';
import type { Job } from './job.ts';

const SAVE_INTERVAL_MS = 200;

/**
 * The `Job` of one run. Each time it saves, it also learns whether the run has been taken over and
 * whether the operation has been cancelled.
 */
export class RunningJob implements Job<unknown> {
  readonly id: string;
  readonly signal: AbortSignal;
  /** Aborts when another run must take over. Unlike `signal`, it ignores a cancel. */
  readonly interrupted: AbortSignal;
  state: unknown;
  readonly #registry: Registry;
  readonly #run: OperationRun;
  readonly #takenOver = new AbortController();
  readonly #cancelled = new AbortController();
  #progress: Progress | null;
  #cancellable = true;
  #saveIsDue = false;
  #saving = false;
  #timer: Timer | undefined;

  /** `mustStop` aborts when the instance closes or loses the operation's lock. */
  constructor(registry: Registry, run: OperationRun, mustStop: AbortSignal) {
    this.id = run.id;
    this.state = run.state ?? undefined;
    this.#progress = run.progress;
    this.#registry = registry;
    this.#run = run;
    this.interrupted = AbortSignal.any([mustStop, this.#takenOver.signal]);
    this.signal = AbortSignal.any([this.interrupted, this.#cancelled.signal]);
    setMaxListeners(0, this.signal, this.interrupted);
  }

  /** Aborts when the operation is cancelled before its point of no return. */
  get cancelled(): AbortSignal {
    return this.#cancelled.signal;
  }

  /** The run, with its latest checkpoint and progress. */
  get run(): OperationRun {
    return { ...this.#run, state: this.state, progress: this.#progress };
  }

  /** Throws if the run must not begin. Call `stop` afterwards in either case. */
  async start(): Promise<void> {
    this.#registry.listener.on('change', this.#onChange);
    this.#timer = setInterval(() => void this.#saveIfDue(), SAVE_INTERVAL_MS);
    await this.throwIfStopped();
  }

  async throwIfStopped(): Promise<void> {
    await this.#save();
    this.signal.throwIfAborted();
  }

  stop(): void {
    this.#registry.listener.off('change', this.#onChange);
    clearInterval(this.#timer);
  }

  async checkpoint(state: unknown): Promise<void> {
    // If saving fails, the checkpoint may or may not have been stored. So this run stops, and the
    // next one reads whichever state the registry has.
    await this.#save(state).catch((error: unknown) => this.#takenOver.abort(error));
    this.#takenOver.signal.throwIfAborted();
    this.state = state;
  }

  progress(progress: Progress): void {
    this.#progress = { ...progress };
    this.#saveIsDue = true;
  }

  passPointOfNoReturn(): void {
    this.cancelled.throwIfAborted();
    this.#cancellable = false;
  }

  readonly #onChange = (subject: string): void => {
    if (subject === `operation:${this.id}`) this.#saveIsDue = true;
  };

  async #saveIfDue(): Promise<void> {
    if (!this.#saveIsDue || this.#saving) return;
    this.#saveIsDue = false;
    this.#saving = true;
    await this.#save().catch(() => {
      this.#saveIsDue = true;
    });
    this.#saving = false;
  }

  async #save(state?: unknown): Promise<void> {
    const saved = await this.#registry.operations.save({ ...this.run, state });
    if (!saved)
      this.#takenOver.abort(new LeaseholdError('CONFLICT', 'Another instance has taken over.'));
    else if (saved.cancelled && this.#cancellable) this.#cancelled.abort(cancelledError());
  }
}
