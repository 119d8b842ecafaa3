import type { FastifyReply, FastifyRequest } from 'fastify';
import { GUEST, type Caller } from '../../auth/caller.ts';
import type { Lease } from '../../contexts/lease.ts';
import { LeaseholdError, messageOf, type ErrorCode } from '../../errors.ts';
import type { LeaseRequest, Leases } from '../../serving/leases.ts';
import type { ServedTenant } from '../../serving/served-tenant.ts';
import { clearTimeout, performance, setTimeout, type Timer } from '../../timers.ts';
import type { RouteOptions } from '../route-types.ts';
import { countWrites, cutOff, isClosed, isUpgraded } from './raw-reply.ts';
import type { TenantWatch } from './tenant-watch.ts';

export const REQUEST_STATE = Symbol('leasehold');

/** Returns null if the route is public, or does not have `config.leasehold`. */
export const stateOf = (request: FastifyRequest): RequestState | null =>
  (request as unknown as { [REQUEST_STATE]: RequestState | null })[REQUEST_STATE];

/**
 * One request's caller, tenant and lease. The lease ends when the response has closed and the
 * handler has settled. This class listens for the raw response's `close` event, because Fastify's
 * hooks do not run when the client has disconnected or the reply was hijacked.
 */
export class RequestState implements LeaseRequest {
  readonly options: RouteOptions;
  caller: Caller | undefined;
  tenant: ServedTenant | undefined;
  lease: Lease | undefined;
  /** Set on the routes of the adopting module, whose `request.em` is `emFor(module)`. */
  defaultModule: object | undefined;
  /** Set if the request was answered with an error. */
  errorCode: ErrorCode | undefined;
  /** When the request became a WebSocket, by `performance.now()`. */
  upgradedAt: number | undefined;
  readonly #reply: FastifyReply;
  readonly #watch: TenantWatch;
  #stopWatching: (() => void) | undefined;
  #abortController: AbortController | undefined;
  #timer: Timer | undefined;
  #handlerRunning = false;
  #responseClosed = false;
  #timedOut = false;
  #writes: (() => number) | undefined;
  #writesAtLastTimeout = -1;

  constructor(reply: FastifyReply, options: RouteOptions, watch: TenantWatch) {
    this.#reply = reply;
    this.#watch = watch;
    this.options = options;
  }

  get purpose(): string {
    const { method, routeOptions } = this.#reply.request;
    return `${method} ${routeOptions.url}`;
  }

  get failed(): boolean {
    return this.#reply.statusCode >= 400 || this.#timedOut;
  }

  get guest(): boolean {
    return this.caller === GUEST;
  }

  /** Aborts when the response closes. Created on first use, since most requests never wait. */
  get signal(): AbortSignal {
    this.#abortController ??= new AbortController();
    return this.#abortController.signal;
  }

  /** Waits for a lease, and then starts the request's timeout. */
  async openLease(leases: Leases, tenant: ServedTenant, timeoutMs: number): Promise<Lease> {
    if (this.#clientGone()) throw clientGoneError();
    this.#reply.raw.on('close', () => this.#onResponseClosed());
    const lease = await leases.open(tenant, this);
    if (this.#responseClosed) {
      lease.end();
      throw clientGoneError();
    }
    this.#timer = setTimeout(() => this.#onTimeout(timeoutMs), timeoutMs).unref();
    lease.defaultModule = this.defaultModule;
    this.lease = lease;
    return lease;
  }

  /** Runs `work` so that MikroORM's `RequestContext` gives `request.em`. */
  inContext<T>(work: () => T): T {
    return this.lease ? this.lease.inContext(undefined, this.options.configuration, work) : work();
  }

  /** Keeps the lease until the handler settles or times out, even if the response closes first. */
  awaitHandler(result: Promise<unknown>): Promise<unknown> {
    this.#handlerRunning = true;
    const settle = (outcome: unknown): unknown => {
      this.#handlerRunning = false;
      if (this.#responseClosed || this.#clientGone()) this.#endLease();
      // After a timeout, wait until the TIMEOUT reply has been sent. If the handler's result were
      // returned while that reply's hooks are still running, Fastify would send the result instead.
      return this.#timedOut ? Promise.resolve(this.#reply).then(() => result) : outcome;
    };
    return result.then(settle, () => settle(result));
  }

  /**
   * Runs the handler of a new WebSocket, and ends the lease when it settles. The socket stays open
   * without a lease. `close` is called if its tenant may no longer be served.
   */
  runSocketHandler(handler: () => unknown, close: (reason: unknown) => void): unknown {
    this.upgradedAt = performance.now();
    this.#watchTenant(close);
    this.#handlerRunning = true;
    // The promise also catches an error that the handler throws at once.
    return new Promise((resolve) => resolve(this.inContext(handler))).finally(() => {
      this.#handlerRunning = false;
      this.#endLease();
    });
  }

  #clientGone(): boolean {
    return isClosed(this.#reply);
  }

  /** Until the response closes, a suspension or deletion of the tenant ends the request. */
  #watchTenant(close: (reason: unknown) => void): void {
    if (!this.tenant || this.#stopWatching || this.#responseClosed) return;
    this.#stopWatching = this.#watch.add(this.tenant, (reason) => {
      this.#reply.log.info({ cause: messageOf(reason) }, 'a reply was cut off for its tenant');
      close(reason);
      this.#endLease();
    });
  }

  #onResponseClosed(): void {
    this.#responseClosed = true;
    this.#stopWatching?.();
    this.#abortController?.abort(clientGoneError());
    // Under HTTP/2, `writableFinished` is also true for a stream that the client has cancelled.
    const { writableEnded, writableFinished } = this.#reply.raw;
    if (!this.#handlerRunning) this.#endLease();
    else if (!writableEnded || !writableFinished) this.lease?.session.abandon();
  }

  /**
   * Ends the lease and fails the request, with two exceptions. A download that has sent more since
   * the last timeout has its timer restarted. An upgraded connection loses only its lease. Both go
   * on only for as long as their tenant is served.
   */
  #onTimeout(timeoutMs: number): void {
    const reply = this.#reply;
    const open = !this.#responseClosed && !this.#clientGone();
    if (open && reply.raw.headersSent && this.#hasSentMore()) {
      this.#timer?.refresh();
      this.#watchTenant(() => cutOff(reply));
      return;
    }
    this.#endLease();
    if (!open || this.upgradedAt !== undefined) return;
    if (isUpgraded(reply)) return this.#watchTenant(() => cutOff(reply));
    this.#timedOut = true;
    if (reply.raw.headersSent || reply.sent) cutOff(reply);
    else reply.send(new LeaseholdError('TIMEOUT', `The request took longer than ${timeoutMs} ms.`));
  }

  #hasSentMore(): boolean {
    this.#writes ??= countWrites(this.#reply);
    const before = this.#writesAtLastTimeout;
    this.#writesAtLastTimeout = this.#writes();
    return this.#writesAtLastTimeout !== before;
  }

  #endLease(): void {
    clearTimeout(this.#timer);
    // A pipelined response that is queued behind another gets no `close` to do this.
    if (this.#stopWatching && this.#clientGone()) this.#stopWatching();
    this.lease?.end();
  }
}

const clientGoneError = (): Error => new LeaseholdError('LEASE_ENDED', 'The client has gone.');
