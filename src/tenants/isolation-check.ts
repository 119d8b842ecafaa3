import type { Log } from '../log.ts';
import { LeaseholdError } from '../errors.ts';
import { connectionLost } from '../postgres/database-errors.ts';
import { borrow, type Endpoint } from '../postgres/endpoint.ts';
import {
  describeFault,
  ISOLATION_FAULTS,
  WITHOUT_JIT,
  type IsolationFault,
} from '../postgres/isolation-faults.ts';
import type { Claim } from '../scheduling/fair-queue.ts';
import type { Placement } from './records.ts';

const SOUND_FOR_MS = 10 * 60_000;
const FAULTY_FOR_MS = 1000;
const TIMEOUT_MS = 30_000;

/** Keeps a placement from serving while its policies, keys or login would let tenants mix. */
export class IsolationCheck {
  readonly #endpoint: Endpoint;
  readonly #placement: Pick<Placement, 'id' | 'schema'>;
  readonly #log: Log;
  #verdict: 'sound' | 'faulty' | undefined;
  #validUntil = -Infinity;
  #running: Promise<void> | undefined;

  constructor(endpoint: Endpoint, { id, schema }: Placement, log: Log) {
    this.#endpoint = endpoint;
    this.#placement = { id, schema };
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
    const loan = await borrow(this.#endpoint, { tenant });
    const { connection } = loan;
    // The server names the login: behind a pooler it need not be the user of the connection string.
    const statements = [{ text: WITHOUT_JIT }, { text: ISOLATION_FAULTS, values: [schema, null] }];
    const { result, error } = await connection.run(statements, 1, TIMEOUT_MS);
    loan.release(connection.reusable);
    if (error) throw connection.lost ? connectionLost(error) : error;
    const faults = (result.rows as unknown as IsolationFault[]).map(describeFault);
    if (faults.length > 0)
      this.#log.error({ placement: id, schema, faults }, 'placement is not served');
    this.#verdict = faults.length > 0 ? 'faulty' : 'sound';
    this.#validUntil = performance.now() + (faults.length > 0 ? FAULTY_FOR_MS : SOUND_FOR_MS);
  }
}
