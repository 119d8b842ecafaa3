import { LeaseholdError, messageOf } from '../errors.ts';
import type { OperationStore, QueueSummary } from '../registry/operations/operation-store.ts';
import type { OperationKind, OperationRun } from '../registry/operations/operation.ts';
import { clearTimeout, setTimeout, type Timer } from '../timers.ts';
import { operationLock, runOperation } from './run-operation.ts';
import type { WorkerServices } from './services.ts';

/**
 * How often the queues are polled while any operation is open. An idle instance sends no queries.
 */
const POLL_MS = 1000;
/**
 * For this long, a queued operation is reserved for the instances that accept its kind and have its
 * `codeVersion`. After that any worker may take it, unless it is a migration of another version.
 */
const GRACE_MS = 5000;
/**
 * A migration needs an instance with the same `codeVersion`. If none takes it for this long,
 * another instance takes it and marks it as failed.
 */
const ABANDONED_MS = 10 * 60_000;

const CONCURRENCY: Record<OperationKind, number> = { migration: 1, move: 2, import: 2, purge: 4 };

/**
 * Takes operations from the queues and runs them. It also requeues those whose instance has died,
 * and cleans up after those that had to end before they could do so themselves.
 */
export class Worker {
  /**
   * The kinds that this instance takes without delay. It takes others only after `GRACE_MS`. While
   * the set is empty, the worker does nothing.
   */
  readonly acceptedKinds = new Set<OperationKind>();
  readonly #services: WorkerServices;
  readonly #store: OperationStore;
  readonly #closing: AbortSignal;
  readonly #running = new Map<OperationRun, Promise<void>>();
  #polling: Promise<void> | undefined;
  #cleaningUp: Promise<void> | undefined;
  #pollAgain = false;
  #timer: Timer | undefined;

  constructor(services: WorkerServices, closing: AbortSignal) {
    this.#services = services;
    this.#store = services.registry.operations;
    this.#closing = closing;
  }

  /** Polls the queues now, or right after the poll that is in progress. */
  wake(): void {
    if (this.acceptedKinds.size === 0 || this.#closing.aborted) return;
    this.#pollAgain = !!this.#polling;
    clearTimeout(this.#timer);
    this.#polling ??= this.#poll()
      .catch((error: unknown) => {
        this.#services.log.debug({ cause: messageOf(error) }, 'could not look for operations');
        return POLL_MS;
      })
      .then((nextMs) => {
        this.#polling = undefined;
        if (this.#pollAgain) this.wake();
        else if (nextMs !== undefined) this.#timer = setTimeout(() => this.wake(), nextMs).unref();
      });
  }

  /**
   * Call this after `closing` has aborted. It resolves when every run has stopped and been
   * requeued.
   */
  async stopped(): Promise<void> {
    await this.#polling;
    clearTimeout(this.#timer);
    await Promise.all([...this.#running.values(), this.#cleaningUp]);
  }

  /** Returns how long to wait until the next poll, or undefined if no work is left. */
  async #poll(): Promise<number | undefined> {
    // Locks need the listener's connection. The worker is woken again when it reconnects.
    if (!this.#services.registry.listener.connected) return undefined;
    const summaries = await this.#store.openQueues();
    for (const summary of summaries) {
      const { queue, kind, running, cancelled, waitedMs } = summary;
      for (const run of running ?? []) await this.#requeueIfOrphaned({ ...run, queue });
      // A later release may queue a kind that this one has no handler for.
      if (!Object.hasOwn(this.#services.handlers, kind)) continue;
      // Undoing needs no particular version, and does not wait for its turn.
      for (const id of cancelled ?? []) await this.#takeAndRun(queue, id);
      if (waitedMs === null || waitedMs < this.#delayFor(summary)) continue;
      while (!this.#closing.aborted && this.#runningCount(kind) < CONCURRENCY[kind]) {
        if (!(await this.#takeAndRun(queue))) break;
      }
    }
    const cleanUpMs = await this.#store.nextCleanUpMs();
    if (cleanUpMs !== undefined && cleanUpMs <= 0) this.#cleaningUp ??= this.#cleanUpAll();
    if (summaries.length > 0) return POLL_MS;
    return cleanUpMs === undefined ? undefined : Math.max(cleanUpMs, POLL_MS);
  }

  /** Returns false if there was no operation to take. */
  async #takeAndRun(queue: string, id?: string): Promise<boolean> {
    const run = await this.#store.take(queue, id);
    if (run) this.#running.set(run, this.#run(run));
    return !!run;
  }

  /** Tries the clean-ups that are due, one at a time. One that fails is due again later. */
  async #cleanUpAll(): Promise<void> {
    const { handlers, log } = this.#services;
    let run: OperationRun | undefined;
    try {
      run = await this.#store.takeCleanUp();
      while (run && !this.#closing.aborted) {
        await handlers[run.kind].cleanUp?.(run, this.#closing);
        await this.#store.markCleanedUp(run.id);
        run = await this.#store.takeCleanUp();
      }
    } catch (error) {
      const fields = { operation: run?.id, cause: messageOf(error) };
      log.info(fields, 'could not clean up after an operation yet');
    }
    this.#cleaningUp = undefined;
  }

  #delayFor({ kind, version }: QueueSummary): number {
    if (version === this.#services.version) return this.acceptedKinds.has(kind) ? 0 : GRACE_MS;
    return kind === 'migration' ? ABANDONED_MS : GRACE_MS;
  }

  #runningCount(kind: OperationKind): number {
    return [...this.#running.keys()].filter((run) => run.kind === kind).length;
  }

  /**
   * Requeues a running operation if its lock is free, which means that no instance is running it.
   */
  async #requeueIfOrphaned(run: Pick<OperationRun, 'id' | 'attempts' | 'queue'>): Promise<void> {
    if ([...this.#running.keys()].some(({ id }) => id === run.id)) return;
    await this.#services.registry.locks
      .hold(operationLock(run.id), 0, () => this.#store.requeue(run))
      .catch((error: unknown) => {
        if (!(error instanceof LeaseholdError && error.code === 'CONFLICT')) throw error;
      });
  }

  async #run(run: OperationRun): Promise<void> {
    try {
      await runOperation(this.#services, run, this.#closing);
      this.#running.delete(run);
      this.wake();
    } catch (error) {
      const fields = { operation: run.id, cause: messageOf(error) };
      if (this.#closing.aborted) await this.#store.requeue(run).catch(() => {});
      else this.#services.log.warn(fields, 'an operation was interrupted, and will be resumed');
      // Keeping the entry for a while delays the retry, so that a lasting fault causes no busy
      // loop.
      setTimeout(() => this.#running.delete(run), POLL_MS).unref();
    }
  }
}
