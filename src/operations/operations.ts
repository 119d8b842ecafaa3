import { LeaseholdError } from '../errors.ts';
import type { Listener } from '../registry/listener.ts';
import type { OperationStore } from '../registry/operations/operation-store.ts';
import {
  hasEnded,
  OPERATION_KINDS,
  type NewOperation,
  type Operation,
} from '../registry/operations/operation.ts';
import { settlesWithin } from '../scheduling/settles-within.ts';
import { sleep } from '../timers.ts';
import type { ConnectionQuota } from './connection-quota.ts';
import type { WorkerServices } from './services.ts';
import { Worker } from './worker.ts';

const WAIT_POLL_MS = 200;
/**
 * How long `close` waits for handlers to stop. A handler that is still running after that loses its
 * connections.
 */
const STOP_TIMEOUT_MS = 3000;

/**
 * Submits operations, waits for them, and owns this instance's worker. An operation is long work,
 * such as a move, that is stored in the registry so that another instance can resume it.
 */
export class Operations {
  /** This instance's `codeVersion`. */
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

  /** Makes this instance run operations of every kind, whichever instance submitted them. */
  serve(): void {
    for (const kind of OPERATION_KINDS) this.#worker.acceptedKinds.add(kind);
    this.#worker.wake();
  }

  async submit(operation: NewOperation): Promise<Operation> {
    this.#closing.signal.throwIfAborted();
    const stored = await this.#store.insert(operation, this.version);
    this.#worker.wake();
    return stored;
  }

  /** Asks an operation to stop, and returns it as it is now. Throws `CONFLICT` if it has ended. */
  async cancel(id: string): Promise<Operation> {
    const operation = await this.#store.cancel(id);
    this.#worker.wake();
    return operation;
  }

  /**
   * Resolves when the operation has succeeded or failed. This instance also starts to run
   * operations of that kind, in case no other does.
   */
  async wait(id: string, onProgress?: (operation: Operation) => void): Promise<Operation> {
    const listener = this.#listener;
    let workerWoken = false;
    for (;;) {
      const changed = new AbortController();
      const onChange = (subject: string): void => {
        if (subject === `operation:${id}`) changed.abort();
      };
      listener.on('change', onChange);
      try {
        this.#closing.signal.throwIfAborted();
        const operation = await this.#store.get(id);
        onProgress?.(operation);
        if (hasEnded(operation)) return operation;
        this.#worker.acceptedKinds.add(operation.kind);
        if (!workerWoken) this.#worker.wake();
        workerWoken = true;
        await sleep(WAIT_POLL_MS, { signal: changed.signal }).catch(() => {});
      } finally {
        listener.off('change', onChange);
      }
    }
  }

  /**
   * Stops the operations that this instance is running, and queues them again for other instances.
   */
  async close(): Promise<void> {
    const message =
      'This instance is shutting down. Another instance will resume its open operations.';
    this.#closing.abort(new LeaseholdError('POOL_EXHAUSTED', message));
    await settlesWithin(STOP_TIMEOUT_MS, this.#worker.stopped());
    await this.#store.close();
  }
}
