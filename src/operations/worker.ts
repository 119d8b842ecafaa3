import { LeaseholdError, messageOf } from '../errors.ts';
import type { Backlog, OperationStore } from '../registry/operations/operation-store.ts';
import type { OperationKind, OperationRun } from '../registry/operations/operation.ts';
import { operationLock, runOperation } from './run-operation.ts';
import type { WorkerServices } from './services.ts';

/** Only while some operation is open: an idle instance asks nothing. */
const SWEEP_MS = 1000;
/** Work is left this long to the instances that it suits best. */
const GRACE_MS = 5000;
/** After this long a migration whose code runs nowhere is taken by other code, to be failed. */
const ABANDONED_MS = 10 * 60_000;

const AT_ONCE: Record<OperationKind, number> = { migration: 1, move: 2, import: 2, purge: 4 };

/** Takes queued operations, and queues again those whose instance has died. */
export class Worker {
  /** The kinds that this instance takes at once. Others it takes when nobody else does. */
  readonly wanted = new Set<OperationKind>();
  readonly #services: WorkerServices;
  readonly #store: OperationStore;
  readonly #closing: AbortSignal;
  readonly #running = new Map<OperationRun, Promise<void>>();
  #sweeping: Promise<void> | undefined;
  #again = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(services: WorkerServices, closing: AbortSignal) {
    this.#services = services;
    this.#store = services.registry.operations;
    this.#closing = closing;
  }

  wake(): void {
    if (this.wanted.size === 0 || this.#closing.aborted) return;
    this.#again = !!this.#sweeping;
    clearTimeout(this.#timer);
    this.#sweeping ??= this.#sweep()
      .catch((error: unknown) => {
        this.#services.log.debug({ cause: messageOf(error) }, 'could not look for operations');
        return true;
      })
      .then((anyOpen) => {
        this.#sweeping = undefined;
        if (this.#again) this.wake();
        else if (anyOpen) this.#timer = setTimeout(() => this.wake(), SWEEP_MS).unref();
      });
  }

  /** Resolves when all work has stopped and been handed back, once `closing` has aborted. */
  async stopped(): Promise<void> {
    await this.#sweeping;
    clearTimeout(this.#timer);
    await Promise.all(this.#running.values());
  }

  async #sweep(): Promise<boolean> {
    // Without its session this instance can hold no lock. It is woken when it has one again.
    if (!this.#services.registry.listener.connected) return false;
    const backlogs = await this.#store.backlog();
    for (const backlog of backlogs) {
      const { queue, kind, running, waitedMs } = backlog;
      for (const run of running ?? []) await this.#reclaim({ ...run, queue });
      if (waitedMs === null || waitedMs < this.#delayFor(backlog)) continue;
      while (!this.#closing.aborted && this.#count(kind) < AT_ONCE[kind]) {
        const run = await this.#store.take(queue);
        if (!run) break;
        this.#running.set(run, this.#run(run));
      }
    }
    return backlogs.length > 0;
  }

  #delayFor({ kind, version }: Backlog): number {
    if (version === this.#services.version) return this.wanted.has(kind) ? 0 : GRACE_MS;
    return kind === 'migration' ? ABANDONED_MS : GRACE_MS;
  }

  #count(kind: OperationKind): number {
    return [...this.#running.keys()].filter((run) => run.kind === kind).length;
  }

  async #reclaim(run: Pick<OperationRun, 'id' | 'attempts' | 'queue'>): Promise<void> {
    if ([...this.#running.keys()].some(({ id }) => id === run.id)) return;
    await this.#services.registry.locks
      .hold(operationLock(run.id), 0, () => this.#store.giveBack(run))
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
      if (this.#closing.aborted) await this.#store.giveBack(run).catch(() => {});
      else this.#services.log.warn(fields, 'an operation was interrupted, and will be resumed');
      // It is left to a later sweep, so that a fault that lasts cannot make this spin.
      setTimeout(() => this.#running.delete(run), SWEEP_MS).unref();
    }
  }
}
