import type { Db, PgBoss } from 'pg-boss';
import type { Log } from '../../log.ts';
import { clearInterval, clearTimeout, setInterval, setTimeout } from '../../timers.ts';
import type { Locks } from '../locks.ts';
import {
  registryUnavailable,
  type Queryable,
  type RegistryDatabase,
} from '../registry-database.ts';

/** High enough never to be reached: pg-boss must not give up on an operation that is still open. */
const RETRY_LIMIT = 1_000_000_000;
const START_WAIT_MS = 30_000;
const HOUR_SECONDS = 3600;

export interface QueuedJob {
  queue: string;
  id: string;
}

export interface QueueTransaction extends Queryable {
  send(job: QueuedJob): Promise<unknown>;
  /** Takes the oldest waiting job, and returns its id. */
  take(queue: string): Promise<string | undefined>;
  requeue(job: QueuedJob): Promise<unknown>;
  remove(job: QueuedJob): Promise<unknown>;
}

/**
 * Runs pg-boss on the registry's connections. It is loaded when the first operation needs it. Its
 * polling is off, because notifications wake the workers. Its supervisor is off too, because a
 * released lock shows that a worker has died sooner than a timeout would.
 */
export class JobQueue {
  readonly #database: RegistryDatabase;
  readonly #locks: Locks;
  readonly #log: Log;
  #boss: Promise<PgBoss> | undefined;

  constructor(database: RegistryDatabase, locks: Locks, log: Log) {
    this.#locks = locks;
    this.#database = database;
    this.#log = log;
  }

  /** Runs `work` in one transaction, so that a job and its operation's row change atomically. */
  async transaction<T>(queue: string, work: (tx: QueueTransaction) => Promise<T>): Promise<T> {
    const boss = await this.#start();
    // Done before the transaction, because pg-boss would look up an unknown queue on a second
    // connection, and the pool may have none left.
    await boss.createQueue(queue, { retryLimit: RETRY_LIMIT }).catch((cause: unknown) => {
      throw registryUnavailable(cause);
    });
    return this.#database.transaction((registry) => {
      const db: Db = {
        executeSql: async (text, values) => ({ rows: await registry.query(text, values) }),
      };
      return work({
        ...registry,
        send: ({ queue, id }) => boss.send(queue, null, { id, db }),
        take: async (queue) => (await boss.fetch(queue, { db }))[0]?.id,
        requeue: ({ queue, id }) => boss.fail(queue, id, undefined, { db }),
        remove: ({ queue, id }) => boss.deleteJob(queue, id, { db }),
      });
    });
  }

  async close(): Promise<void> {
    const boss = await this.#boss?.catch(() => undefined);
    await boss?.stop({ graceful: false });
  }

  #start(): Promise<PgBoss> {
    this.#boss ??= this.#createBoss();
    return this.#boss;
  }

  async #createBoss(): Promise<PgBoss> {
    const { PgBoss } = await import('pg-boss');
    const boss = new PgBoss({
      db: { executeSql: (text, values) => this.#database.script(text, values) },
      schema: 'leasehold_jobs',
      clock: { now: () => Date.now(), setTimeout, clearTimeout, setInterval, clearInterval },
      supervise: false,
      schedule: false,
      registerInstance: false,
      openTelemetry: { enabled: false },
      queueCacheIntervalSeconds: HOUR_SECONDS,
      bamIntervalSeconds: HOUR_SECONDS,
    });
    boss.on('error', ({ message }) => this.#log.debug({ cause: message }, 'job queue error'));
    try {
      // pg-boss creates its tables on its first start, which fails if two instances do so at once.
      return await this.#locks.hold('the job queue', START_WAIT_MS, () => boss.start());
    } catch (cause) {
      this.#boss = undefined;
      await boss.stop({ graceful: false });
      throw registryUnavailable(cause);
    }
  }
}
