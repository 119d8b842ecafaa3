import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Logger } from 'pino';
import type { Authenticator } from '../../auth/authenticator.ts';
import type { Caller } from '../../auth/caller.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Runtime } from '../../runtime.ts';
import { systemClock } from '../../scheduling/clock.ts';
import { RateLimiter } from '../../scheduling/rate-limiter.ts';
import type { ServedTenant } from '../../serving/served-tenant.ts';
import type { RequestState } from './request-state.ts';

/** Returns a promise only if it has to wait, for example for a tenant that is not cached. */
type Authorize = (
  request: FastifyRequest,
  reply: FastifyReply,
  state: RequestState,
) => void | Promise<void>;

/**
 * Like `then`, but calls `next` synchronously if the value is not a promise. A request whose token
 * and tenant are cached therefore creates no promise here.
 */
function andThen<T>(
  value: T | Promise<T>,
  next: (value: T) => void | Promise<void>,
): void | Promise<void> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/**
 * Adds the tenant's id to the request's log lines, and applies the tenant's log level if it has
 * one. Where possible the request's own pino logger is changed in place, because creating a child
 * of it would make V8 build a hidden class for every request.
 */
function addTenantToLog(reply: FastifyReply, tenant: string, level: string | undefined): void {
  const { request } = reply;
  const log = request.log as Logger;
  if (level || Object.getPrototypeOf(log) !== request.server.log || !log.setBindings) {
    request.log = log.child({ tenant }, level ? { level } : {});
    reply.log = request.log;
  } else {
    log.setBindings({ tenant });
  }
}

/**
 * Creates the function that verifies a request's token, checks its scopes, finds its tenant and
 * applies the tenant's rate limit. It stores the caller and the tenant in the request's state. A
 * request that is refused here has taken no lease and run no tenant SQL.
 */
export function createAuthorizer({ leases, settings }: Runtime, auth: Authenticator): Authorize {
  const rateLimiter = new RateLimiter(settings.registry.maxCachedTenants, systemClock);

  const authorizeTenant = (
    reply: FastifyReply,
    state: RequestState,
    caller: Caller,
    tenant: ServedTenant,
  ): void => {
    if (!auth.permits(caller, tenant.record)) {
      throw new LeaseholdError('FORBIDDEN', 'This token cannot act for that tenant.');
    }
    const { logLevel: level, requestsPerSecond } = tenant.limits;
    state.tenant = tenant;
    addTenantToLog(reply, tenant.id, level);
    if (requestsPerSecond) rateLimiter.take(tenant.id, requestsPerSecond);
  };

  return (request, reply, state) =>
    andThen(auth.authenticate(request.headers.authorization), (caller) => {
      const { admin, scopes } = state.options;
      state.caller = caller;
      const missingScope =
        admin && !caller.admin
          ? settings.auth.adminScope
          : scopes?.find((scope) => !caller.scopes.includes(scope));
      if (missingScope)
        throw new LeaseholdError('FORBIDDEN', `This route needs the scope ${missingScope}.`);
      if (admin) return;
      return andThen(auth.chooseTenant(caller, request), (name) =>
        andThen(leases.find(name), (tenant) => authorizeTenant(reply, state, caller, tenant)),
      );
    });
}
