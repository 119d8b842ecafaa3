import type { Log } from '../log.ts';
import { LeaseholdError, messageOf } from '../errors.ts';
import { connectionLost } from '../postgres/database-errors.ts';
import { borrow, type Endpoint } from '../postgres/endpoint.ts';
import {
  describeFault,
  ISOLATION_FAULTS,
  WITHOUT_JIT,
  type IsolationFault,
} from '../postgres/isolation-faults.ts';
import { extensionsAreClosedTo, SHADOW_CHANGES } from '../postgres/search-path.ts';
import type { Row } from '../postgres/statement.ts';
import type { Claim } from '../scheduling/fair-queue.ts';
import type { Placement } from './records.ts';

const SOUND_FOR_MS = 10 * 60_000;
const FAULTY_FOR_MS = 1000;
const TIMEOUT_MS = 30_000;

/** Gives a row if the catalog has an older format, or `public` has changed. */
const NEEDS_MAINTENANCE = `
  select where to_regclass('leasehold_catalog.resident_details') is null
    and to_regclass('leasehold_catalog.residents') is not null
    or ${extensionsAreClosedTo('session_user')} or exists (${SHADOW_CHANGES})`;

/** Keeps a placement from serving while its policies, keys or login would let tenants mix. */
export class IsolationCheck {
  readonly #endpoint: Endpoint;
  readonly #placement: Pick<Placement, 'id' | 'schema'>;
  readonly #maintain: () => Promise<void>;
  readonly #log: Log;
  #verdict: 'sound' | 'faulty' | undefined;
  #validUntil = -Infinity;
  #running: Promise<void> | undefined;

  constructor(
    endpoint: Endpoint,
    { id, schema }: Placement,
    maintain: () => Promise<void>,
    log: Log,
  ) {
    this.#endpoint = endpoint;
    this.#placement = { id, schema };
    this.#maintain = maintain;
    this.#log = log;
  }

  /** Only the first use waits. A sound placement is checked again behind later ones. */
  admit({ tenant }: Claim): Promise<void> | undefined {
    if (performance.now() < this.#validUntil) return this.#enforce();
    this.#running ??= this.#check(tenant).finally(() => (this.#running = undefined));
    if (this.#verdict !== 'sound') return this.#running.then(() => this.#enforce());
    this.#running.catch(() => {});
    return undefined;
  }

  /** Makes the next use wait for a new check. */
  expire(): void {
    this.#verdict = undefined;
    this.#validUntil = -Infinity;
  }

  #enforce(): undefined {
    if (this.#verdict === 'sound') return undefined;
    const message =
      'The tables fail an isolation check and are not served. Run `leasehold doctor`.';
    throw new LeaseholdError('TENANT_UNAVAILABLE', message);
  }

  async #check(tenant: string): Promise<void> {
    const { id, schema } = this.#placement;
    if ((await this.#read(tenant, NEEDS_MAINTENANCE, [schema, false])).length > 0) {
      await this.#maintain().catch((error: unknown) => {
        const fields = { placement: id, schema, cause: messageOf(error) };
        this.#log.warn(fields, "the owner could not bring a placement's catalog up to date");
      });
    }
    // The server names the login: behind a pooler it need not be the user of the connection string.
    const rows = await this.#read(tenant, ISOLATION_FAULTS, [schema, null]);
    const faults = (rows as unknown as IsolationFault[]).map(describeFault);
    if (faults.length > 0)
      this.#log.error({ placement: id, schema, faults }, 'placement is not served');
    this.#verdict = faults.length > 0 ? 'faulty' : 'sound';
    this.#validUntil = performance.now() + (faults.length > 0 ? FAULTY_FOR_MS : SOUND_FOR_MS);
  }

  async #read(tenant: string, text: string, values: unknown[]): Promise<Row[]> {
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
