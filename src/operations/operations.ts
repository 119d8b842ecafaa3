import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError } from '../errors.ts';
import type { Runtime } from '../runtime.ts';
import { JobQueue } from '../registry/operations/job-queue.ts';
import { OperationStore } from '../registry/operations/operation-store.ts';
import {
  hasEnded,
  OPERATION_KINDS,
  type NewOperation,
  type Operation,
} from '../registry/operations/operation.ts';
import { Slots } from './slots.ts';
import { Worker } from './worker.ts';

const WAIT_POLL_MS = 200;
/** Work that ignores its signal is left behind after this long, and loses its connections. */
const HAND_BACK_MS = 3000;

/** Long work that outlives the instance that began it. */
export class Operations {
  /** The same on instances that would bring a placement to the same state. */
  readonly version: string;
  readonly store: OperationStore;
  readonly slots: Slots;
  readonly #runtime: Runtime;
  readonly #jobs: JobQueue;
  readonly #worker: Worker;
  readonly #closing = new AbortController();

  constructor(runtime: Runtime) {
    const { control, listener, settings } = runtime;
    this.version = versionOf(runtime);
    this.#runtime = runtime;
    this.#jobs = new JobQueue(runtime);
    this.store = new OperationStore(control, this.#jobs);
    this.slots = new Slots(settings);
    this.#worker = new Worker(runtime, this.store, this.#closing.signal);
    listener.on('connected', () => this.#worker.wake());
    listener.on('change', (subject) => subject.startsWith('operation:') && this.#worker.wake());
  }

  /** Makes this instance work on operations of every kind, whoever asked for them. */
  serve(): void {
    for (const kind of OPERATION_KINDS) this.#worker.wanted.add(kind);
    this.#worker.wake();
  }

  async submit(operation: NewOperation): Promise<Operation> {
    this.#closing.signal.throwIfAborted();
    const stored = await this.store.insert(operation, this.version);
    this.#worker.wake();
    return stored;
  }

  /** Resolves when the operation has ended, well or not. Meanwhile this instance offers to run it. */
  async wait(id: string, onProgress?: (operation: Operation) => void): Promise<Operation> {
    const { listener } = this.#runtime;
    for (let first = true; ; first = false) {
      const changed = new AbortController();
      const hear = (subject: string): unknown => subject === `operation:${id}` && changed.abort();
      listener.on('change', hear);
      try {
        this.#closing.signal.throwIfAborted();
        const operation = await this.store.get(id);
        onProgress?.(operation);
        if (hasEnded(operation)) return operation;
        this.#worker.wanted.add(operation.kind);
        if (first) this.#worker.wake();
        await sleep(WAIT_POLL_MS, undefined, { signal: changed.signal }).catch(() => {});
      } finally {
        listener.off('change', hear);
      }
    }
  }

  /** Stops the work of this instance, and queues it again for the others. */
  async close(): Promise<void> {
    const message = 'This instance is shutting down. Open operations go on in another.';
    this.#closing.abort(new LeaseholdError('POOL_EXHAUSTED', message));
    const patience = new AbortController();
    const deadline = sleep(HAND_BACK_MS, undefined, patience).catch(() => {});
    await Promise.race([this.#worker.stopped(), deadline]);
    patience.abort();
    await this.#jobs.close();
  }
}

function versionOf({ modules, settings }: Runtime): string {
  const code = modules.stores.toSorted().map((store) => [
    store,
    modules
      .managedIn(store)
      .map((m) => [m.name, !!m.seed, m.migrations?.map(({ name }) => name) ?? []])
      .toSorted(),
  ]);
  const logins = Object.entries(settings.servers).map(([name, { request }]) => [
    name,
    request?.user,
  ]);
  const text = JSON.stringify([code, logins.toSorted()]);
  return createHash('sha256').update(text).digest('hex').slice(0, 16);
}
