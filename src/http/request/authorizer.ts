import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Logger } from 'pino';
import type { Authenticator } from '../../auth/authenticator.ts';
import { GUEST, type Caller } from '../../auth/caller.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Runtime } from '../../runtime.ts';
import { systemClock } from '../../scheduling/clock.ts';
import { RateLimiter } from '../../scheduling/rate-limiter.ts';
import type { ServedTenant } from '../../serving/served-tenant.ts';
import type { RouteOptions } from '../route-types.ts';
import { createApplicationAuth } from './application-auth.ts';
import { createPublicLookup } from './public-lookup.ts';
import type { RequestState } from './request-state.ts';
import { visitorLookUp } from './visitor-look-up.ts';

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
 * Creates the function that identifies a request's caller, checks its scopes, finds its tenant and
 * applies the tenant's rate limit. It stores the caller and the tenant in the request's state. A
 * request that is refused here has taken no lease of its own.
 */
export function createAuthorizer({ leases, settings }: Runtime, auth: Authenticator): Authorize {
  const { maxCachedTenants } = settings.registry;
  const callerRates = new RateLimiter(maxCachedTenants, systemClock);
  const guestRates = new RateLimiter(maxCachedTenants, systemClock, 'anonymous requests');
  const findPublicly = createPublicLookup(leases, settings.pool.acquireTimeoutMs);
  const askApplication = createApplicationAuth(settings, auth, leases);

  const acceptCaller = (state: RequestState, caller: Caller): void => {
    const { admin, scopes } = state.options;
    state.caller = caller;
    const missingScope =
      admin && !caller.admin
        ? settings.auth.adminScope
        : scopes?.find((scope) => !caller.scopes.includes(scope));
    if (missingScope)
      throw new LeaseholdError('FORBIDDEN', `This route needs the scope ${missingScope}.`);
  };

  const serveCaller = (reply: FastifyReply, state: RequestState, caller: Caller, name: string) =>
    andThen(leases.find(name), (tenant) => {
      if (!auth.permits(caller, tenant.record)) {
        throw new LeaseholdError('FORBIDDEN', 'This caller cannot act for that tenant.');
      }
      if (!auth.matchesUid(caller, tenant.key)) {
        const message = `The credentials do not have the uid of tenant ${tenant.id}. They may be those of an earlier tenant of that id.`;
        throw new LeaseholdError('TOKEN_INVALID', message);
      }
      setTenant(reply, state, tenant);
      const { requestsPerSecond } = tenant.limits;
      if (requestsPerSecond) callerRates.take(tenant.id, requestsPerSecond);
    });

  const serveGuest = (reply: FastifyReply, state: RequestState, name: string) =>
    findPublicly(name).then((tenant) => {
      acceptCaller(state, GUEST);
      setTenant(reply, state, tenant);
      const { requestsPerSecond, anonymousRequestsPerSecond = requestsPerSecond } = tenant.limits;
      if (anonymousRequestsPerSecond) guestRates.take(tenant.id, anonymousRequestsPerSecond);
    });

  const byToken: Authorize = (request, reply, state) => {
    const { admin } = state.options;
    return andThen(auth.authenticate(request.headers.authorization, admin), (caller) => {
      acceptCaller(state, caller);
      if (admin) return;
      return andThen(auth.chooseTenant(caller, request), (name) =>
        serveCaller(reply, state, caller, name),
      );
    });
  };

  const byApplicationOrToken: Authorize = async (request, reply, state) => {
    varyBy(reply, settings.auth.tenantChoice?.header);
    const choice = await auth.readChoice(request);
    const caller =
      (await askApplication?.(request, choice)) ??
      (await auth.authenticate(request.headers.authorization));
    acceptCaller(state, caller);
    return serveCaller(reply, state, caller, auth.tenantFor(caller, choice));
  };

  const asCallerOrGuest: Authorize = async (request, reply, state) => {
    varyBy(reply, settings.auth.tenantChoice?.header);
    const choice = auth.requireChoice(await auth.readChoice(request));
    if (state.options.anonymous === 'always') return serveGuest(reply, state, choice);
    // An unknown tenant gets its 404 before `authenticate` can try to look into its tables.
    await findPublicly(choice);
    const { authorization } = request.headers;
    const caller =
      (askApplication && (await visitorLookUp.run(true, askApplication, request, choice))) ??
      (auth.hasToken(authorization) ? await auth.authenticate(authorization) : undefined);
    if (!caller) return serveGuest(reply, state, choice);
    acceptCaller(state, caller);
    return serveCaller(reply, state, caller, auth.tenantFor(caller, choice));
  };

  const chooseWay = ({ admin, anonymous }: RouteOptions): Authorize => {
    if (admin) return byToken;
    if (anonymous) return asCallerOrGuest;
    return askApplication ? byApplicationOrToken : byToken;
  };

  // The application's code may throw anything, and Fastify would go on after a falsy value.
  const refuse = (error: unknown): never => {
    if (error) throw error as Error;
    const message = 'auth.authenticate or auth.tenantChoice.resolve threw an empty value.';
    throw new LeaseholdError('INTERNAL', message);
  };

  return (request, reply, state) => {
    try {
      const pending = chooseWay(state.options)(request, reply, state);
      return pending instanceof Promise ? pending.catch(refuse) : undefined;
    } catch (error) {
      return refuse(error);
    }
  };
}

function setTenant(reply: FastifyReply, state: RequestState, tenant: ServedTenant): void {
  state.tenant = tenant;
  addTenantToLog(reply, tenant.id, tenant.limits.logLevel);
}

/**
 * Shared caches may store the reply to a request without `Authorization`. They must not give it to
 * a request that chooses another tenant by a header.
 */
function varyBy(reply: FastifyReply, header: string | undefined): void {
  if (header) reply.header('vary', [reply.getHeader('vary') ?? [], header].flat().join(', '));
}
