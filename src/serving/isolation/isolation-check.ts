import { hash } from 'node:crypto';
import { LeaseholdError, messageOf } from '../../errors.ts';
import type { Log } from '../../log.ts';
import { attachRemedy, sqlStateOf } from '../../postgres/database-errors.ts';
import type { Endpoint } from '../../postgres/endpoint.ts';
import { readingSettings, runOwnStatement } from '../../postgres/own-work.ts';
import type { Query } from '../../postgres/query.ts';
import type {
  CheckFindings,
  PassedCheck,
  PassedCheckStore,
} from '../../registry/passed-check-store.ts';
import type { Placement } from '../../registry/records.ts';
import type { Requester } from '../../scheduling/fair-queue.ts';
import { settlesWithin } from '../../scheduling/settles-within.ts';
import { performance } from '../../timers.ts';
import { readCatalogDigest } from './catalog-digest.ts';
import { confirmFaults } from './confirm-faults.ts';
import { describeFault, ISOLATION_FAULTS, type IsolationFault } from './isolation-faults.ts';
import type { AdoptionFindings, PlacementCatalog } from './placement-catalog.ts';
import { FINDINGS_SQL, readFindings } from './read-findings.ts';

const RECHECK_AFTER_PASS_MS = 10 * 60_000;
const RECHECK_AFTER_FAILURE_MS = 1000;
/** A check is cheaper than waiting longer than this for the registry's record of an earlier one. */
const REGISTRY_WAIT_MS = 250;
const INTERNAL_ERROR = 'XX000';
const QUERY_TIMEOUT_MS = 30_000;
const QUERY_LIMITS = {
  settings: readingSettings('transaction', { statement_timeout: QUERY_TIMEOUT_MS }),
  timeoutMs: QUERY_TIMEOUT_MS,
};

const CHECK_VERSION = hash('sha256', ISOLATION_FAULTS + FINDINGS_SQL);

/** An adopted schema that is checked along with the placement, and who is told of a pass. */
export interface AdoptedTarget {
  schema: string;
  onPassed(findings: AdoptionFindings): void;
}

export interface CheckServices {
  catalog: PlacementCatalog;
  passedChecks: PassedCheckStore;
  log: Log;
}

/**
 * Refuses requests to a placement while one tenant could reach another's rows there. The cause may
 * be a fault in its policies, keys or login. It may also be a registry that was restored from a
 * backup, and lists a tenant under an id that the tenant no longer has.
 *
 * A tenant's own database is not searched for faults again while its system catalogs are as they
 * were when any instance found none. Where placements share a database, reading all of its catalogs
 * would cost more than the search.
 */
export class IsolationCheck {
  readonly #endpoint: Endpoint;
  readonly #placement: Placement;
  readonly #services: CheckServices;
  readonly #onFindings: (findings: CheckFindings) => void;
  readonly #adopted: AdoptedTarget | undefined;
  #passed = false;
  #trustsEarlierPass = true;
  #validUntil = -Infinity;
  #running: Promise<void> | undefined;
  /** The last result of `PlacementCatalog.revivedIds`. */
  #revivedIds = new Map<string, string>();

  constructor(
    endpoint: Endpoint,
    placement: Placement,
    services: CheckServices,
    onFindings: (findings: CheckFindings) => void,
    adopted?: AdoptedTarget,
  ) {
    this.#adopted = adopted;
    this.#endpoint = endpoint;
    this.#placement = placement;
    this.#services = services;
    this.#onFindings = onFindings;
  }

  /**
   * Throws or rejects if the placement must not serve that tenant. When the last result has
   * expired, this starts a new check. The caller waits for it unless the last check passed, in
   * which case the new one runs in the background.
   */
  admit({ tenant }: Requester, key: string): Promise<void> | undefined {
    if (performance.now() < this.#validUntil) return this.#enforce(tenant, key);
    this.#running ??= this.#check(tenant).finally(() => {
      this.#running = undefined;
    });
    if (!this.#passed) return this.#running.then(() => this.#enforce(tenant, key));
    // Ignored: if the background check cannot run, the next call starts another.
    this.#running.catch(() => {});
    return this.#enforce(tenant, key);
  }

  /** Makes the next `admit` wait for a new check, which skips nothing. */
  expire(): void {
    this.#trustsEarlierPass = false;
    this.#passed = false;
    this.#validUntil = -Infinity;
  }

  #enforce(tenant: string, key: string): Promise<void> | undefined {
    if (this.#passed)
      return this.#hasOtherId(tenant, key) ? this.#refuseOtherId(tenant, key) : undefined;
    const message =
      'The tables fail an isolation check and are not served. Run `leasehold doctor`.';
    throw new LeaseholdError('TENANT_UNAVAILABLE', message);
  }

  /**
   * Whether the catalog says that the tenant with that key was restored or attached under another
   * id.
   */
  #hasOtherId(tenant: string, key: string): boolean {
    if (this.#revivedIds.size === 0) return false;
    const id = this.#revivedIds.get(hash('sha256', key));
    return id !== undefined && id !== hash('sha256', key + tenant);
  }

  /**
   * Throws if the catalog still has another id for the tenant after a fresh read. The id that the
   * registry has is then out of date, and may belong to another customer by now.
   */
  async #refuseOtherId(tenant: string, key: string): Promise<void> {
    await this.#readRevivedIds(tenant);
    if (!this.#hasOtherId(tenant, key)) return;
    const message = `The data that the registry has for tenant ${tenant} belongs to another id now. ${attachRemedy(tenant)}`;
    throw new LeaseholdError('TENANT_UNAVAILABLE', message);
  }

  async #readRevivedIds(tenant: string): Promise<void> {
    this.#revivedIds = await this.#services.catalog.revivedIds(
      this.#queryFor(tenant),
      this.#placement,
    );
  }

  async #check(tenant: string): Promise<void> {
    const { id, schema } = this.#placement;
    const query = this.#queryFor(tenant);
    const [digest, earlier] = await Promise.all([this.#readDigest(query), this.#earlierPass()]);
    const { faults, findings } =
      earlier && earlier.digest === digest
        ? { faults: [] as string[], findings: earlier.findings }
        : await this.#inspect(query, digest);
    await this.#readRevivedIds(tenant);
    const adoption =
      this.#adopted &&
      (await this.#services.catalog.inspectAdopted(query, this.#placement, this.#adopted.schema));
    faults.push(...(adoption?.faults ?? []));
    this.#onFindings(findings);
    if (adoption && faults.length === 0) this.#adopted?.onPassed(adoption);
    this.#trustsEarlierPass = true;
    this.#passed = faults.length === 0;
    if (!this.#passed)
      this.#services.log.error({ placement: id, schema, faults }, 'placement is not served');
    const validForMs = this.#passed ? RECHECK_AFTER_PASS_MS : RECHECK_AFTER_FAILURE_MS;
    this.#validUntil = performance.now() + validForMs;
  }

  /** Searches for faults. A pass is stored if the database still has `digest` afterwards. */
  async #inspect(
    query: Query,
    digest: string | undefined,
  ): Promise<{ faults: string[]; findings: CheckFindings }> {
    const { catalog, passedChecks, log } = this.#services;
    const { id, schema } = this.#placement;
    const neededMaintenance = await catalog.needsMaintenance(query, this.#placement);
    if (neededMaintenance) {
      await catalog.maintain(this.#placement).catch((error: unknown) => {
        const fields = { placement: id, schema, cause: messageOf(error) };
        log.warn(fields, "could not update a placement's catalog as its owner");
      });
    }
    // Null checks the session's own login. Behind a pooler, that may differ from the user in the
    // connection string.
    const find = (): Promise<IsolationFault[]> => query(ISOLATION_FAULTS, [schema, null]);
    const rows = await confirmFaults(() =>
      find().catch((error: unknown) => {
        // PostgreSQL fails to print a search view that is dropped while it waits for the view's lock.
        if (sqlStateOf(error) !== INTERNAL_ERROR) throw error;
        return find();
      }),
    );
    const findings = await readFindings(query, schema ?? '');
    // If the database changed meanwhile, the result may hold for neither digest.
    if (
      digest &&
      !neededMaintenance &&
      rows.length === 0 &&
      digest === (await this.#readDigest(query))
    )
      await settlesWithin(REGISTRY_WAIT_MS, passedChecks.save(id, { digest, findings }));
    return { faults: rows.map(describeFault), findings };
  }

  async #readDigest(query: Query): Promise<string | undefined> {
    if (this.#placement.mode !== 'database') return undefined;
    const expectations = this.#services.catalog.expectations(this.#placement);
    return readCatalogDigest(query, this.#placement.schema ?? '', CHECK_VERSION + expectations);
  }

  /** Undefined too if the registry is slow or away. */
  async #earlierPass(): Promise<PassedCheck | undefined> {
    if (this.#placement.mode !== 'database' || !this.#trustsEarlierPass) return undefined;
    const lookup = this.#services.passedChecks.get(this.#placement.id).catch(() => undefined);
    return (await settlesWithin(REGISTRY_WAIT_MS, lookup)) ? lookup : undefined;
  }

  /** Returns a `Query` that uses the requests' login. Its connections count as that tenant's. */
  #queryFor(tenant: string): Query {
    return async <R>(text: string, values?: unknown[]) =>
      (await runOwnStatement(this.#endpoint, { tenant }, { text, values }, QUERY_LIMITS)) as R[];
  }
}
