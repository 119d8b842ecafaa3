import { setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError } from '../errors.ts';
import type { Listener } from '../registry/listener.ts';
import type { OperationStore } from '../registry/operations/operation-store.ts';
import {
  hasEnded,
  OPERATION_KINDS,
  type NewOperation,
  type Operation,
} from '../registry/operations/operation.ts';
import type { WorkerServices } from './services.ts';
import type { ConnectionQuota } from './connection-quota.ts';
import { Worker } from './worker.ts';

const WAIT_POLL_MS = 200;
/** Work that ignores its signal is left behind after this long, and loses its connections. */
const HAND_BACK_MS = 3000;

/** Long work that outlives the instance that began it. */
export class Operations {
  /** The same on instances that would bring a placement to the same state. */
  readonly version: string;
  readonly quota: ConnectionQuota;
  readonly #store: OperationStore;
  readonly #listener: Listener;
  readonly #worker: Worker;
  readonly #closing = new AbortController();

  constructor(services: WorkerServices, quota: ConnectionQuota) {
    const { listener, operations } = services.registry;
    this.version = services.version;
    this.quota = quota;
    this.#store = operations;
    this.#listener = listener;
    this.#worker = new Worker(services, this.#closing.signal);
    listener.on('connected', () => this.#worker.wake());
    listener.on('change', (subject) => {
      if (subject.startsWith('operation:')) this.#worker.wake();
    });
  }

  /** Makes this instance work on operations of every kind, whoever asked for them. */
  serve(): void {
    for (const kind of OPERATION_KINDS) this.#worker.wanted.add(kind);
    this.#worker.wake();
  }

  async submit(operation: NewOperation): Promise<Operation> {
    this.#closing.signal.throwIfAborted();
    const stored = await this.#store.insert(operation, this.version);
    this.#worker.wake();
    return stored;
  }

  /** Resolves when the operation has ended, well or not. Meanwhile this instance offers to run it. */
  async wait(id: string, onProgress?: (operation: Operation) => void): Promise<Operation> {
    const listener = this.#listener;
    for (let first = true; ; first = false) {
      const changed = new AbortController();
      const hear = (subject: string): unknown => subject === `operation:${id}` && changed.abort();
      listener.on('change', hear);
      try {
        this.#closing.signal.throwIfAborted();
        const operation = await this.#store.get(id);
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
    const timer = new AbortController();
    const deadline = sleep(HAND_BACK_MS, undefined, timer).catch(() => {});
    await Promise.race([this.#worker.stopped(), deadline]);
    timer.abort();
    await this.#store.close();
  }
}
