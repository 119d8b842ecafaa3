import { EventEmitter } from 'node:events';
import type { Settings } from '../config/settings.ts';
import { ContextPool, type ContextStats } from '../contexts/context-pool.ts';
import type { Context } from '../contexts/context.ts';
import { Lease, type LeaseHost } from '../contexts/lease.ts';
import { LeaseholdError } from '../errors.ts';
import type { Log } from '../log.ts';
import type { ModuleSet } from '../modules/module-set.ts';
import type { SessionTenant } from '../postgres/session-tenant.ts';
import { Session, type SessionHost } from '../postgres/session.ts';
import type { SpoolSpace } from '../postgres/spool.ts';
import type { Statement } from '../postgres/statement.ts';
import { withoutValues } from '../postgres/without-values.ts';
import type { TenantRecord } from '../registry/records.ts';
import type { RegistryCache } from '../registry/registry-cache.ts';
import { Admission } from '../scheduling/admission.ts';
import { systemClock } from '../scheduling/clock.ts';
import type { Requester } from '../scheduling/fair-queue.ts';
import { clearTimeout, performance, setTimeout } from '../timers.ts';
import { LeaseReporter } from './lease-reporter.ts';
import type { ServedTenant } from './served-tenant.ts';

/** How much disk space the streams of one instance may use together. */
const SPOOL_BYTES = 2 ** 30;

interface Events {
  /** A lease began. `waitedMs` is how long the caller waited for a context. */
  lease: [tenant: string, waitedMs: number, session: Session, request: LeaseRequest];
  /** A caller got no context: it was refused, timed out or gave up. */
  acquireFailed: [tenant: string, waitedMs: number, error: unknown, request: LeaseRequest];
  ended: [session: Session, heldMs: number];
  /** A statement had to wait for a connection, and the wait has ended, with or without one. */
  connectionWait: [tenant: string, ms: number, session: Session];
  /** The database has answered a statement. */
  statement: [tenant: string, statement: Statement, ms: number, session: Session];
}

/** Describes the caller that asks for a lease. */
export interface LeaseRequest {
  /** The route or job that needs the lease. Warnings in the log name it. */
  readonly purpose: string;
  /** Whether it is a request without a caller. See `Requester`. */
  readonly guest?: boolean | undefined;
  /** Ends the wait for a context. `open` reads it only if the caller has to wait. */
  readonly signal?: AbortSignal | undefined;
  /**
   * Whether it looks up the credentials of a request to an anonymous route, whose sender may be a
   * caller or a guest. It is a caller's lease, but such leases get only a guest's share of the cap.
   */
  readonly looksUpVisitor?: boolean | undefined;
  /** Read when the lease ends. Work that failed is expected to leave changes unflushed. */
  readonly failed?: boolean;
}

/** Presents a lease request to the context pool's fair queue, with its tenant's limits. */
class ContextRequester implements Requester {
  readonly tenant: string;
  readonly guest: boolean;
  readonly maxHeld: number | undefined;
  readonly maxWaiting: number | undefined;
  readonly #request: LeaseRequest;

  constructor({ id, limits }: SessionTenant, request: LeaseRequest) {
    this.tenant = id;
    this.guest = request.guest ?? false;
    this.maxHeld = limits.maxContexts;
    this.maxWaiting = limits.maxWaiting;
    this.#request = request;
  }

  get signal(): AbortSignal | undefined {
    return this.#request.signal;
  }
}

/** Looks up tenants, and opens leases for them on the pool of contexts. */
export class Leases extends EventEmitter<Events> implements LeaseHost, SessionHost {
  readonly configurations: Settings['configurations'];
  readonly waitLimitMs: number;
  readonly spoolSpace: SpoolSpace = { freeBytes: SPOOL_BYTES };
  readonly #settings: Settings;
  readonly #modules: ModuleSet;
  readonly #tenants: RegistryCache<ServedTenant>;
  readonly #log: Log;
  readonly #pool: ContextPool;
  readonly #visitorLookUps: Admission;
  readonly #openLeases = new Set<Lease>();

  constructor(
    settings: Settings,
    modules: ModuleSet,
    tenants: RegistryCache<ServedTenant>,
    log: Log,
  ) {
    super();
    this.configurations = settings.configurations;
    this.waitLimitMs = settings.pool.acquireTimeoutMs;
    this.#settings = settings;
    this.#modules = modules;
    this.#tenants = tenants;
    this.#log = log;
    this.#pool = new ContextPool(settings.pool);
    this.#visitorLookUps = new Admission({
      resource: 'look-ups of credentials',
      max: settings.pool.maxContexts,
      maxWaiting: settings.pool.maxWaiting,
      timeoutMs: settings.pool.acquireTimeoutMs,
      clock: systemClock,
    });
  }

  get stats(): ContextStats {
    return this.#pool.stats;
  }

  /** How many contexts each tenant holds now. */
  get holders(): Map<string, number> {
    const held = new Map<string, number>();
    for (const { session } of this.#openLeases) {
      held.set(session.tenant, (held.get(session.tenant) ?? 0) + 1);
    }
    return held;
  }

  /**
   * Finds the active tenant with that id or alias, or throws. Returns a promise only if the name is
   * not cached.
   */
  find(name: string): ServedTenant | Promise<ServedTenant> {
    const found = this.#tenants.get(name);
    if (found instanceof Promise) return found.then((tenant) => requireActive(tenant, name));
    return requireActive(found, name);
  }

  /** Whether `find` can usually answer for that name without asking the registry. */
  isCached(name: string): boolean {
    return this.#tenants.has(name);
  }

  /** Wraps a record so that it can have leases, whatever its status. The result is not cached. */
  serve(record: TenantRecord): ServedTenant {
    return this.#tenants.build(record);
  }

  /** Waits for a context and opens a lease on it. The caller must end the lease. */
  async open(tenant: SessionTenant, request: LeaseRequest): Promise<Lease> {
    const requester = new ContextRequester(tenant, request);
    const requestedAt = performance.now();
    let context: Context;
    try {
      context = await this.#pool.acquire(requester);
    } catch (error) {
      this.emit('acquireFailed', tenant.id, performance.now() - requestedAt, error, request);
      throw error;
    }
    const beganAt = performance.now();
    const reporter = new LeaseReporter(this.#log, tenant.id, request);
    const session = new Session(tenant, this, reporter);
    session.guest = requester.guest;
    const leakTimer = setTimeout(warnOfLeak, this.#settings.pool.leakWarningMs, reporter, session);
    const lease = new Lease(session, context, this, (leftOpen) => {
      clearTimeout(leakTimer);
      if (leftOpen) reporter.warn('a lease ended with an open transaction, which was rolled back');
      if (this.#settings.warnUnflushed && !request.failed) reporter.warnOfUnflushed(context);
      this.#openLeases.delete(lease);
      this.#pool.release(requester, context);
      this.emit('ended', lease.session, performance.now() - beganAt);
    });
    this.#openLeases.add(lease);
    this.emit('lease', tenant.id, beganAt - requestedAt, lease.session, request);
    return lease;
  }

  /**
   * Opens a lease, runs `work` and ends the lease. If the request's signal aborts meanwhile, the
   * lease's session is abandoned.
   */
  async use<T>(
    tenant: SessionTenant,
    request: LeaseRequest,
    work: (lease: Lease) => Promise<T> | T,
  ): Promise<T> {
    const { signal } = request;
    signal?.throwIfAborted();
    if (request.looksUpVisitor) {
      const visitor = new ContextRequester(tenant, { ...request, guest: true });
      await this.#visitorLookUps.enter(visitor);
      return this.use(tenant, { ...request, looksUpVisitor: false }, work).finally(() =>
        this.#visitorLookUps.leave(visitor),
      );
    }
    const outcome = { purpose: request.purpose, signal, failed: true };
    const lease = await this.open(tenant, outcome);
    const abandon = (): void => lease.session.abandon();
    signal?.addEventListener('abort', abandon);
    try {
      signal?.throwIfAborted();
      const result = await work(lease);
      outcome.failed = false;
      return result;
    } finally {
      signal?.removeEventListener('abort', abandon);
      lease.end();
    }
  }

  /**
   * As `use`, for the tenant with that id or alias. After `timeoutMs`, which includes the waits for
   * the registry and for a context, it ends the lease and rejects, whatever `work` is doing.
   */
  async useWithin<T>(
    timeoutMs: number,
    name: string,
    request: LeaseRequest,
    work: (lease: Lease, tenant: ServedTenant) => Promise<T> | T,
  ): Promise<T> {
    const timeout = new AbortController();
    const expired = Promise.withResolvers<never>();
    let opened: Lease | undefined;
    const timer = setTimeout(() => {
      const message = `The work for tenant ${name} took longer than its timeoutMs of ${timeoutMs}, so its lease was ended.`;
      const error = new LeaseholdError('TIMEOUT', message);
      new LeaseReporter(this.#log, name, request).noteFailure(error, true);
      expired.reject(error);
      opened?.end();
      timeout.abort(error);
    }, timeoutMs);
    const signal = request.signal
      ? AbortSignal.any([request.signal, timeout.signal])
      : timeout.signal;
    const run = async (): Promise<T> => {
      const tenant = await this.find(name);
      return this.use(tenant, { ...request, signal }, (lease) => {
        opened = lease;
        return work(lease, tenant);
      });
    };
    return Promise.race([expired.promise, run()]).finally(() => clearTimeout(timer));
  }

  modelOf(definition: object | undefined): ReturnType<LeaseHost['modelOf']> {
    return this.#modules.modelOf(definition);
  }

  async reloadTenant({ id, key }: SessionTenant): Promise<SessionTenant> {
    const found = await this.#tenants.refresh(id);
    // A different key means that the tenant was deleted and another has taken its id.
    if (found?.key === key) return found;
    throw unknownTenant(id);
  }

  recordWait(session: Session, ms: number): void {
    this.emit('connectionWait', session.tenant, ms, session);
  }

  recordStatement(session: Session, statement: Statement, ms: number): void {
    const id = session.tenant;
    this.emit('statement', id, statement, ms, session);
    if (ms < this.#settings.slowQueryMs) return;
    this.#log.warn({ tenant: id, ms: Math.round(ms), sql: withoutValues(statement) }, 'slow query');
  }

  /**
   * Rejects the callers that are waiting, and gives open leases `timeoutMs` to finish. Leases that
   * are still open then are ended.
   */
  async drain(timeoutMs: number): Promise<void> {
    const deadline = setTimeout(() => this.#openLeases.forEach((lease) => lease.end()), timeoutMs);
    await this.#pool.drain();
    clearTimeout(deadline);
  }
}

function warnOfLeak(reporter: LeaseReporter, { hasOpenTransaction }: Session): void {
  reporter.warn('a lease is held past pool.leakWarningMs', { inTransaction: hasOpenTransaction });
}

const unknownTenant = (name: string): LeaseholdError =>
  new LeaseholdError('TENANT_UNKNOWN', `No tenant has the id or alias "${name}".`);

function requireActive(tenant: ServedTenant | undefined, name: string): ServedTenant {
  if (tenant?.record.status === 'active') return tenant;
  if (tenant?.record.status !== 'suspended') throw unknownTenant(name);
  throw new LeaseholdError('TENANT_SUSPENDED', `Tenant ${tenant.id} is suspended.`);
}
