import { hash } from 'node:crypto';
import { LeaseholdError, messageOf } from '../../errors.ts';
import type { Log } from '../../log.ts';
import { attachRemedy, connectionLost } from '../../postgres/database-errors.ts';
import { borrow, type Endpoint } from '../../postgres/endpoint.ts';
import type { Query } from '../../postgres/query.ts';
import type { Row } from '../../postgres/statement.ts';
import type { Placement } from '../../registry/records.ts';
import type { Requester } from '../../scheduling/fair-queue.ts';
import { confirmFaults } from './confirm-faults.ts';
import {
  describeFault,
  ISOLATION_FAULTS,
  WITHOUT_JIT,
  type IsolationFault,
} from './isolation-faults.ts';
import type { PlacementCatalog } from './placement-catalog.ts';

const SOUND_FOR_MS = 10 * 60_000;
const FAULTY_FOR_MS = 1000;
const TIMEOUT_MS = 30_000;

/** Keeps a placement from serving while its policies, keys or login, or an old registry, would let tenants mix. */
export class IsolationCheck {
  readonly #endpoint: Endpoint;
  readonly #placement: Placement;
  readonly #catalog: PlacementCatalog;
  readonly #log: Log;
  #verdict: 'sound' | 'faulty' | undefined;
  #validUntil = -Infinity;
  #running: Promise<void> | undefined;
  /** The current ids of restored and attached tenants, as a map from `sha256(key)` to `sha256(key + id)`. */
  #revivedIds = new Map<string, string>();

  constructor(endpoint: Endpoint, placement: Placement, catalog: PlacementCatalog, log: Log) {
    this.#endpoint = endpoint;
    this.#placement = placement;
    this.#catalog = catalog;
    this.#log = log;
  }

  /** Only the first use waits. A sound placement is checked again behind later ones. */
  admit({ tenant }: Requester, key: string): Promise<void> | undefined {
    if (performance.now() < this.#validUntil) return this.#enforce(tenant, key);
    this.#running ??= this.#check(tenant).finally(() => (this.#running = undefined));
    if (this.#verdict !== 'sound') return this.#running.then(() => this.#enforce(tenant, key));
    this.#running.catch(() => {});
    return this.#enforce(tenant, key);
  }

  /** Makes the next use wait for a new check. */
  expire(): void {
    this.#verdict = undefined;
    this.#validUntil = -Infinity;
  }

  #enforce(tenant: string, key: string): Promise<void> | undefined {
    if (this.#verdict === 'sound')
      return this.#hasOtherId(tenant, key) ? this.#refuseOtherId(tenant, key) : undefined;
    const message =
      'The tables fail an isolation check and are not served. Run `leasehold doctor`.';
    throw new LeaseholdError('TENANT_UNAVAILABLE', message);
  }

  /** Whether the storage knows that tenant by another id, under which it has been restored. */
  #hasOtherId(tenant: string, key: string): boolean {
    if (this.#revivedIds.size === 0) return false;
    const id = this.#revivedIds.get(hash('sha256', key));
    return id !== undefined && id !== hash('sha256', key + tenant);
  }

  /**
   * Reads the storage's ids again, and throws if it still has another id for the tenant. The id in
   * the registry may by now belong to another customer.
   */
  async #refuseOtherId(tenant: string, key: string): Promise<void> {
    await this.#readRevivedIds(tenant);
    if (!this.#hasOtherId(tenant, key)) return;
    const message = `The data that the registry has for tenant ${tenant} belongs to another id now. ${attachRemedy(tenant)}`;
    throw new LeaseholdError('TENANT_UNAVAILABLE', message);
  }

  async #readRevivedIds(tenant: string): Promise<void> {
    this.#revivedIds = await this.#catalog.revivedIds(this.#queryFor(tenant), this.#placement);
  }

  async #check(tenant: string): Promise<void> {
    const { id, schema } = this.#placement;
    const query = this.#queryFor(tenant);
    if (await this.#catalog.needsMaintenance(query, this.#placement)) {
      await this.#catalog.maintain(this.#placement).catch((error: unknown) => {
        const fields = { placement: id, schema, cause: messageOf(error) };
        this.#log.warn(fields, "the owner could not bring a placement's catalog up to date");
      });
    }
    await this.#readRevivedIds(tenant);
    // The server names the login: behind a pooler it need not be the user of the connection string.
    const rows = await confirmFaults(() => query<IsolationFault>(ISOLATION_FAULTS, [schema, null]));
    const faults = rows.map(describeFault);
    if (faults.length > 0)
      this.#log.error({ placement: id, schema, faults }, 'placement is not served');
    this.#verdict = faults.length > 0 ? 'faulty' : 'sound';
    this.#validUntil = performance.now() + (faults.length > 0 ? FAULTY_FOR_MS : SOUND_FOR_MS);
  }

  /** Runs statements with the login of requests, and counts them against that tenant's limits. */
  #queryFor(tenant: string): Query {
    return async <R>(text: string, values?: unknown[]) =>
      (await this.#read(tenant, text, values)) as R[];
  }

  async #read(tenant: string, text: string, values?: unknown[]): Promise<Row[]> {
    const loan = await borrow(this.#endpoint, { tenant });
    const { connection } = loan;
    const { result, error } = await connection.run(
      [{ text: WITHOUT_JIT }, { text, values }],
      1,
      TIMEOUT_MS,
    );
    loan.release(connection.reusable);
    if (error) throw connection.lost ? connectionLost(error) : error;
    return result.rows;
  }
}
