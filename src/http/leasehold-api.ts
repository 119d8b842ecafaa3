import type { Lease } from '../contexts/lease.ts';
import { LeaseholdError } from '../errors.ts';
import { forEachTenant, type TenantResult } from '../fleet/tenants/for-each-tenant.ts';
import type { Runtime } from '../runtime.ts';
import { MAX_TIMER_MS } from '../scheduling/timer-limit.ts';
import type { ServedTenant } from '../serving/served-tenant.ts';
import { createTenantScope } from './request/tenant-scope.ts';
import { visitorLookUp } from './request/visitor-look-up.ts';
import type { TenantScope } from './route-types.ts';
import { createTenantsApi, type Tenants } from './tenants-api.ts';

export interface WithTenantOptions {
  /** The named configuration of `em`, such as `read-only`. */
  configuration?: string;
  /** Aborting stops the wait for a lease or a connection, and cancels a running read. */
  signal?: AbortSignal;
  /**
   * After this long, the lease is ended, its open transactions are rolled back, and the call
   * rejects with `TIMEOUT`. It includes the wait for the lease. `forEachTenant` gives each tenant
   * this long. There is no limit by default.
   */
  timeoutMs?: number;
}

/**
 * How `app.leasehold.forEachTenant` goes through the tenants.
 *
 * ```ts
 * import type { ForEachTenantOptions } from 'leasehold';
 *
 * const nightly: ForEachTenantOptions = {
 *   concurrency: 8,
 *   configuration: 'read-only',
 *   signal: AbortSignal.timeout(60_000),
 * };
 * ```
 */
export interface ForEachTenantOptions extends WithTenantOptions {
  /** How many tenants are worked on at once. The default is 4. */
  concurrency?: number;
}

/**
 * The type of `app.leasehold`. It gives leases to code that runs outside a request, such as a job.
 *
 * ```ts
 * import type { Leasehold } from 'leasehold';
 * import { Order } from 'leasehold/commerce';
 *
 * async function countOrders(api: Leasehold): Promise<void> {
 *   const ofAcme = await api.withTenant('acme', ({ em }) => em.count(Order));
 *   const ofEach = await api.forEachTenant(({ em }) => em.count(Order));
 * }
 * ```
 */
export interface Leasehold {
  /** Registers, finds, changes, moves and removes tenants, as the admin API does. */
  readonly tenants: Tenants;

  /**
   * Runs `work` with a lease for the tenant that has the given id or alias. The lease ends when
   * `work` returns or its promise settles.
   */
  withTenant<T>(
    tenant: string,
    work: (scope: TenantScope) => Promise<T> | T,
    options?: WithTenantOptions,
  ): Promise<T>;

  /**
   * Runs `work` with a lease for each tenant, and returns one result per tenant, sorted by id. A
   * failure for one tenant does not stop the others. Suspended tenants are skipped, and so are
   * tenants that have not been started when `signal` aborts.
   */
  forEachTenant<T>(
    work: (scope: TenantScope) => Promise<T> | T,
    options?: ForEachTenantOptions,
  ): Promise<TenantResult<T>[]>;
}

declare module 'fastify' {
  interface FastifyInstance {
    readonly leasehold: Leasehold;
  }
}

/** Creates `app.leasehold`. */
export function createApi(runtime: Runtime): Leasehold {
  const { leases } = runtime;
  const withTenant: Leasehold['withTenant'] = async (name, work, options = {}) => {
    const { configuration, signal, timeoutMs } = options;
    checkTimeout(timeoutMs);
    const request = { purpose: 'withTenant', signal, looksUpVisitor: visitorLookUp.getStore() };
    const run = (lease: Lease, { view }: ServedTenant): ReturnType<typeof work> =>
      lease.inContext(undefined, configuration, () => {
        const scope = createTenantScope(lease, view, configuration);
        // A lease inside a look-up must not wait for the look-up around it.
        return request.looksUpVisitor ? visitorLookUp.run(false, work, scope) : work(scope);
      });
    if (timeoutMs !== undefined) return leases.useWithin(timeoutMs, name, request, run);
    const tenant = await leases.find(name);
    return leases.use(tenant, request, (lease) => run(lease, tenant));
  };
  return {
    tenants: createTenantsApi(runtime),
    withTenant,
    async forEachTenant(work, options = {}) {
      checkTimeout(options.timeoutMs);
      return forEachTenant(runtime.registry, ({ id }) => withTenant(id, work, options), options);
    },
  };
}

function checkTimeout(timeoutMs: unknown): void {
  if (timeoutMs === undefined) return;
  if (typeof timeoutMs === 'number' && timeoutMs > 0 && timeoutMs <= MAX_TIMER_MS) return;
  throw new LeaseholdError(
    'CONFIG_INVALID',
    `timeoutMs must be a number above 0 and at most ${MAX_TIMER_MS}. Leave it out for no limit.`,
  );
}
