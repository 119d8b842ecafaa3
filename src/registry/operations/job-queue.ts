import type { Db, PgBoss } from 'pg-boss';
import type { Log } from '../../log.ts';
import type { Locks } from '../locks.ts';
import {
  registryUnavailable,
  type Queryable,
  type RegistryDatabase,
} from '../registry-database.ts';

/** An operation ends by its own outcome, never by running out of tries. */
const RETRY_LIMIT = 1_000_000_000;
const START_WAIT_MS = 30_000;

export interface QueuedJob {
  queue: string;
  id: string;
}

export interface QueueTransaction extends Queryable {
  send(job: QueuedJob): Promise<unknown>;
  /** The id of the oldest job that nobody has taken. */
  take(queue: string): Promise<string | undefined>;
  giveBack(job: QueuedJob): Promise<unknown>;
  remove(job: QueuedJob): Promise<unknown>;
}

/**
 * pg-boss on the registry's connections, loaded with the first operation. Its polling and its
 * supervisor are off: notifications wake the workers, and a lock tells sooner than a deadline
 * would that one has died.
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

  /** Jobs and the rows of their operations change together or not at all. */
  async transaction<T>(queue: string, work: (tx: QueueTransaction) => Promise<T>): Promise<T> {
    const boss = await this.#start();
    // pg-boss looks up a queue that it does not know on a second connection, so that comes first.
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
        giveBack: ({ queue, id }) => boss.fail(queue, id, undefined, { db }),
        remove: ({ queue, id }) => boss.deleteJob(queue, id, { db }),
      });
    });
  }

  async close(): Promise<void> {
    const boss = await this.#boss?.catch(() => undefined);
    await boss?.stop({ graceful: false });
  }

  #start(): Promise<PgBoss> {
    return (this.#boss ??= import('pg-boss').then(async ({ PgBoss }) => {
      const boss = new PgBoss({
        db: { executeSql: (text, values) => this.#database.pool.query(text, values) },
        schema: 'leasehold_jobs',
        supervise: false,
        schedule: false,
        registerInstance: false,
        openTelemetry: { enabled: false },
        queueCacheIntervalSeconds: 3600,
        bamIntervalSeconds: 3600,
      });
      boss.on('error', ({ message }) => this.#log.debug({ cause: message }, 'job queue error'));
      // It creates its tables at the first start, which goes wrong when two do so at once.
      return this.#locks
        .hold('the job queue', START_WAIT_MS, () => boss.start())
        .catch(async (cause: unknown) => {
          this.#boss = undefined;
          await boss.stop({ graceful: false });
          throw registryUnavailable(cause);
        });
    }));
  }
}
