import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Caller } from '../../auth/caller.ts';
import type { Lease } from '../../contexts/lease.ts';
import { LeaseholdError, type ErrorCode } from '../../errors.ts';
import type { LeaseRequest, Leases } from '../../serving/leases.ts';
import type { ServedTenant } from '../../serving/served-tenant.ts';
import type { RouteOptions } from '../route-types.ts';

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
  /** Set if the request was answered with an error. */
  errorCode: ErrorCode | undefined;
  readonly #reply: FastifyReply;
  #abortController: AbortController | undefined;
  #timer: NodeJS.Timeout | undefined;
  #handlerRunning = false;
  #responseClosed = false;
  #timedOut = false;
  #bytesAtLastTimeout = -1;

  constructor(reply: FastifyReply, options: RouteOptions) {
    this.#reply = reply;
    this.options = options;
  }

  get purpose(): string {
    const { method, routeOptions } = this.#reply.request;
    return `${method} ${routeOptions.url}`;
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
    this.lease = lease;
    return lease;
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

  /** Checks the socket too: a pipelined response that is queued behind another gets no `close`. */
  #clientGone(): boolean {
    return this.#reply.raw.destroyed || this.#reply.request.raw.socket.destroyed;
  }

  #onResponseClosed(): void {
    this.#responseClosed = true;
    this.#abortController?.abort(clientGoneError());
    if (!this.#handlerRunning) this.#endLease();
    else if (!this.#reply.raw.writableFinished) this.lease?.session.abandon();
  }

  /**
   * Ends the lease and fails the request. The exception is a download that has sent more bytes
   * since the last timeout: its timer is restarted.
   */
  #onTimeout(timeoutMs: number): void {
    const reply = this.#reply;
    const { bytesWritten } = reply.request.raw.socket;
    const open = !this.#responseClosed && !this.#clientGone();
    if (open && reply.raw.headersSent && bytesWritten !== this.#bytesAtLastTimeout) {
      this.#bytesAtLastTimeout = bytesWritten;
      this.#timer?.refresh();
      return;
    }
    this.#endLease();
    if (!open) return;
    this.#timedOut = true;
    if (reply.raw.headersSent || reply.sent) reply.raw.destroy();
    else reply.send(new LeaseholdError('TIMEOUT', `The request took longer than ${timeoutMs} ms.`));
  }

  #endLease(): void {
    clearTimeout(this.#timer);
    this.lease?.end();
  }
}

const clientGoneError = (): Error => new LeaseholdError('LEASE_ENDED', 'The client has gone.');
