import { v7 as uuidv7 } from 'uuid';
import { LeaseholdError } from '../../errors.ts';
import type { RegistryDatabase } from '../registry-database.ts';
import { storableJson } from '../storable.ts';
import type { JobQueue } from './job-queue.ts';
import {
  type NewOperation,
  type Operation,
  type OperationKind,
  type OperationOutcome,
  type OperationRun,
  type OperationStatus,
  type Progress,
} from './operation.ts';

const RETENTION = '30 days';

/**
 * An operation is open until it succeeds or fails. This is the condition of the table's partial
 * index.
 */
const OPEN = 'finished_at is null';

const PUBLIC_COLUMNS = `id, kind, tenant, status, input, progress, result, error, attempts,
  to_json(created_at) as "createdAt", to_json(finished_at) as "finishedAt"`;

/**
 * Matches the row only for the operation's latest run, so that a run which was taken over cannot
 * write.
 */
const LATEST_RUN = `id = $1 and attempts = $2 and status = 'running'`;

export interface OperationFilter {
  limit: number;
  before?: string;
  kind?: OperationKind;
  status?: OperationStatus;
  tenant?: string;
}

/**
 * The open operations in one queue. There is a queue for each kind of operation and each
 * `codeVersion`.
 */
export interface QueueSummary {
  queue: string;
  kind: OperationKind;
  version: string;
  /**
   * The running operations, except those that began in the last second and may not hold their lock
   * yet.
   */
  running: { id: string; attempts: number }[] | null;
  /** How long the oldest queued operation has waited. Null if none is queued. */
  waitedMs: number | null;
}

/**
 * Reads and writes `leasehold.operations`. Each open operation has a pg-boss job with the same id.
 */
export class OperationStore {
  readonly #database: RegistryDatabase;
  readonly #jobs: JobQueue;

  constructor(database: RegistryDatabase, jobs: JobQueue) {
    this.#database = database;
    this.#jobs = jobs;
  }

  /**
   * Queues an operation. If an identical one is open already, that one is returned. A tenant can
   * have only one open operation, so a different one throws `CONFLICT`.
   */
  insert(operation: NewOperation, version: string): Promise<Operation> {
    const { kind, tenant = null, input, hidden = {}, sharedOn = [] } = operation;
    const queue = `${kind}-${version}`;
    return this.#jobs.transaction(queue, async (tx) => {
      await tx.query(`select pg_advisory_xact_lock(hashtextextended('leasehold submit', 0))`);
      const [open] = await tx.query<Operation & { same: boolean }>(
        `select ${PUBLIC_COLUMNS}, kind = $1 and input = $3 and tenant is not distinct from $2 as same
         from leasehold.operations where ${OPEN}
           and (lower(tenant) = lower($2) or $2 is null and queue = $4 and input = $3)`,
        [kind, tenant, storableJson(input), queue],
      );
      if (open) {
        const { same, ...existing } = open;
        if (same) return existing;
        throw operationConflict(open);
      }
      const id = uuidv7();
      await tx.send({ queue, id });
      const [created] = await tx.query<Operation>(
        `with expired as (delete from leasehold.operations where finished_at < now() - interval '${RETENTION}')
         insert into leasehold.operations (id, kind, tenant, input, hidden, shared_on, version)
         values ($1, $2, $3, $4, $5, $6, $7) returning ${PUBLIC_COLUMNS}`,
        [id, kind, tenant, storableJson(input), storableJson(hidden), sharedOn, version],
      );
      return created as Operation;
    });
  }

  async get(id: string): Promise<Operation> {
    const [found] = await this.#select('id = $1', [id]);
    if (found) return found;
    throw new LeaseholdError('NOT_FOUND', `No operation has the id ${id}.`);
  }

  /** Newest first. */
  list({ limit, before, kind, status, tenant }: OperationFilter): Promise<Operation[]> {
    return this.#select(
      `($1::uuid is null or id < $1) and ($2::text is null or kind = $2)
       and ($3::text is null or status = $3) and ($4::text is null or tenant = $4)
       order by id desc limit $5`,
      [before, kind, status, tenant, limit],
    );
  }

  /** The tenant's open operation, if it has one. */
  async openFor(tenantId: string): Promise<Operation | undefined> {
    return (await this.#select(`${OPEN} and lower(tenant) = lower($1)`, [tenantId]))[0];
  }

  /** An open operation that has begun and copies rows from or to the server's shared tables. */
  async openOnSharedTables(
    server: string | null,
    exceptTenantKey: string | undefined,
  ): Promise<Operation | undefined> {
    const [open] = await this.#select(
      `${OPEN} and attempts > 0 and $1 = any (shared_on)
       and tenant not in (select id from leasehold.tenants where key = $2)`,
      [server, exceptTenantKey],
    );
    return open;
  }

  /** The keys of the tenants that have had an open operation at any moment since `time`. */
  async tenantsBusySince(time: Date): Promise<string[]> {
    const rows = await this.#database.query<{ key: string }>(
      `select key from leasehold.operations o join leasehold.tenants t on lower(t.id) = lower(o.tenant)
       where finished_at is null or finished_at >= $1`,
      [time],
    );
    return rows.map(({ key }) => key);
  }

  counts(): Promise<{ kind: string; status: string; count: number }[]> {
    return this.#database.query(
      'select kind, status, count(*)::int as count from leasehold.operations group by kind, status',
    );
  }

  #select(condition: string, values: unknown[] = []): Promise<Operation[]> {
    const text = `select ${PUBLIC_COLUMNS} from leasehold.operations where ${condition}`;
    return this.#database.query(text, values);
  }

  openQueues(): Promise<QueueSummary[]> {
    return this.#database.query(
      `select queue, kind, version,
         json_agg(json_build_object('id', id, 'attempts', attempts))
           filter (where status = 'running' and changed_at < now() - interval '1 second') as running,
         max(extract(epoch from now() - changed_at) * 1000) filter (where status = 'queued')::float8 as "waitedMs"
       from leasehold.operations where ${OPEN} group by queue, kind, version`,
    );
  }

  /**
   * Takes the next queued operation and marks it as running. If pg-boss has no job, the table is
   * searched too: in a registry that was restored without pg-boss's tables, operations have no
   * jobs.
   */
  take(queue: string): Promise<OperationRun | undefined> {
    return this.#jobs.transaction(queue, async (tx) => {
      const [run] = await tx.query<OperationRun>(
        `update leasehold.operations set status = 'running', attempts = attempts + 1, changed_at = now()
         where id = coalesce($1, (
           select id from leasehold.operations where queue = $2 and status = 'queued' and ${OPEN}
           order by id limit 1 for update skip locked)) and status = 'queued'
         returning id, kind, tenant, input, hidden, shared_on as "sharedOn", state, attempts, queue, version,
           to_json(created_at) as "createdAt"`,
        [await tx.take(queue), queue],
      );
      return run;
    });
  }

  /** Stores a run's checkpoint and progress. Returns false if the run has been taken over. */
  async save(
    { id, attempts }: OperationRun,
    { state, progress }: { state?: unknown; progress?: Progress },
  ): Promise<boolean> {
    const saved = await this.#database.query(
      `update leasehold.operations set state = coalesce($3, state), progress = coalesce($4, progress)
       where ${LATEST_RUN} returning id`,
      [id, attempts, storableJson(state), storableJson(progress)],
    );
    return saved.length > 0;
  }

  /** Puts a running operation back in its queue, unless the run has been taken over. */
  requeue(run: Pick<OperationRun, 'id' | 'attempts' | 'queue'>): Promise<void> {
    return this.#jobs.transaction(run.queue, async (tx) => {
      const changed = await tx.query(
        `update leasehold.operations set status = 'queued', changed_at = now() where ${LATEST_RUN} returning id`,
        [run.id, run.attempts],
      );
      if (changed.length > 0) await tx.requeue(run);
    });
  }

  /** Stores the outcome and deletes the job. Returns false if the run has been taken over. */
  finish(
    run: OperationRun,
    { result, error }: OperationOutcome,
    progress?: Progress,
  ): Promise<boolean> {
    const status: OperationStatus = error ? 'failed' : 'succeeded';
    return this.#jobs.transaction(run.queue, async (tx) => {
      const changed = await tx.query(
        `update leasehold.operations set status = $3, result = $4, error = $5,
           progress = coalesce($6, progress), state = null, hidden = null, finished_at = now()
         where ${LATEST_RUN} returning id`,
        [run.id, run.attempts, status, ...[result, error, progress].map(storableJson)],
      );
      if (changed.length > 0) await tx.remove(run);
      return changed.length > 0;
    });
  }

  close(): Promise<void> {
    return this.#jobs.close();
  }
}

/** The error for an action that has to wait until that operation has ended. */
export function operationConflict({ id, kind, tenant }: Operation): LeaseholdError {
  const message = `The ${kind} of tenant ${tenant} is under way, as operation ${id}. Try again when it has ended.`;
  return new LeaseholdError('CONFLICT', message);
}
