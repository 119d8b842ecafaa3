import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Caller } from '../../auth/caller.ts';
import type { Lease } from '../../contexts/lease.ts';
import { LeaseholdError, type ErrorCode } from '../../errors.ts';
import type { LeaseRequest, Leases } from '../../serving/leases.ts';
import type { ServedTenant } from '../../serving/served-tenant.ts';
import type { RouteOptions } from '../types.ts';

export const REQUEST_STATE = Symbol('leasehold');

export const stateOf = (request: FastifyRequest): RequestState | null =>
  (request as unknown as { [REQUEST_STATE]: RequestState | null })[REQUEST_STATE];

/**
 * One request's caller, tenant and lease. The lease ends when the response has closed and the
 * handler has settled. It listens to the response itself, because Fastify's hooks do not fire for
 * a client that has gone or a reply that was hijacked.
 */
export class RequestState implements LeaseRequest {
  readonly options: RouteOptions;
  caller: Caller | undefined;
  tenant: ServedTenant | undefined;
  lease: Lease | undefined;
  /** The code of the problem that it was answered with. */
  problem: ErrorCode | undefined;
  readonly #reply: FastifyReply;
  #controller: AbortController | undefined;
  #timer: NodeJS.Timeout | undefined;
  #handling = false;
  #closed = false;
  #timedOut = false;
  #bytesSent = -1;

  constructor(reply: FastifyReply, options: RouteOptions) {
    this.#reply = reply;
    this.options = options;
  }

  get purpose(): string {
    const { method, routeOptions } = this.#reply.request;
    return `${method} ${routeOptions.url}`;
  }

  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal;
  }

  async begin(leases: Leases, tenant: ServedTenant, timeoutMs: number): Promise<Lease> {
    if (this.#clientGone()) throw gone();
    this.#reply.raw.on('close', () => this.#close());
    const lease = await leases.open(tenant, this);
    if (this.#closed) {
      lease.end();
      throw gone();
    }
    this.#timer = setTimeout(() => this.#overdue(timeoutMs), timeoutMs).unref();
    return (this.lease = lease);
  }

  /** Keeps the lease, whatever becomes of the response, until the handler's promise has settled. */
  awaitHandler(result: Promise<unknown>): Promise<unknown> {
    this.#handling = true;
    const settle = (outcome: unknown): unknown => {
      this.#handling = false;
      if (this.#closed || this.#clientGone()) this.#end();
      // While the timeout's reply is in its hooks, Fastify would send this outcome over it.
      return this.#timedOut ? Promise.resolve(this.#reply).then(() => result) : outcome;
    };
    return result.then(settle, () => settle(result));
  }

  /** A response that waits behind another on its connection hears no `close`. */
  #clientGone(): boolean {
    return this.#reply.raw.destroyed || this.#reply.request.raw.socket.destroyed;
  }

  #close(): void {
    this.#closed = true;
    this.#controller?.abort(gone());
    if (!this.#handling) this.#end();
    else if (!this.#reply.raw.writableFinished) this.lease?.session.abandon();
  }

  /** A download may last as long as it moves. Anything else is cut off. */
  #overdue(timeoutMs: number): void {
    const reply = this.#reply;
    const { bytesWritten } = reply.request.raw.socket;
    const open = !this.#closed && !this.#clientGone();
    if (open && reply.raw.headersSent && bytesWritten !== this.#bytesSent) {
      this.#bytesSent = bytesWritten;
      this.#timer?.refresh();
      return;
    }
    this.#end();
    if (!open) return;
    this.#timedOut = true;
    if (reply.raw.headersSent || reply.sent) reply.raw.destroy();
    else reply.send(new LeaseholdError('TIMEOUT', `The request took longer than ${timeoutMs} ms.`));
  }

  #end(): void {
    clearTimeout(this.#timer);
    this.lease?.end();
  }
}

const gone = (): Error => new LeaseholdError('LEASE_ENDED', 'The client has gone.');
