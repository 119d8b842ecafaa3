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

type Identify = (
  request: FastifyRequest,
  reply: FastifyReply,
  state: RequestState,
) => void | Promise<void>;

/** Goes on at once with a value that is there, so that a request with warm caches makes no promise. */
function andThen<T>(
  value: T | Promise<T>,
  next: (value: T) => void | Promise<void>,
): void | Promise<void> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/**
 * Adds the tenant to the request's log. A child of the request's own pino child would make V8 build
 * a hidden class per request, so that one is changed in place.
 */
function labelLog(reply: FastifyReply, tenant: string, level: string | undefined): void {
  const { request } = reply;
  const log = request.log as Logger;
  if (level || Object.getPrototypeOf(log) !== request.server.log || !log.setBindings) {
    reply.log = request.log = log.child({ tenant }, level ? { level } : {});
  } else log.setBindings({ tenant });
}

/** Token → caller → tenant. A request that is refused here has taken no lease and run no tenant SQL. */
export function createIdentify({ leases, settings }: Runtime, auth: Authenticator): Identify {
  const rates = new RateLimiter(settings.registry.maxCachedTenants, systemClock);

  const admit = (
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
    labelLog(reply, tenant.id, level);
    if (requestsPerSecond) rates.take(tenant.id, requestsPerSecond);
  };

  return (request, reply, state) =>
    andThen(auth.authenticate(request.headers.authorization), (caller) => {
      const { admin, scopes } = state.options;
      state.caller = caller;
      const lacking =
        admin && !caller.admin
          ? settings.auth.adminScope
          : scopes?.find((scope) => !caller.scopes.includes(scope));
      if (lacking) throw new LeaseholdError('FORBIDDEN', `This route needs the scope ${lacking}.`);
      if (admin) return;
      return andThen(auth.chooseTenant(caller, request), (name) =>
        andThen(leases.find(name), (tenant) => admit(reply, state, caller, tenant)),
      );
    });
}
