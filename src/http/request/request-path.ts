import type { FastifyInstance, FastifyRequest, RouteOptions as FastifyRoute } from 'fastify';
import fastifyPlugin from 'fastify-plugin';
import type { Authenticator } from '../../auth/authenticator.ts';
import { configurationNamed, type Lease } from '../../contexts/lease.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Runtime } from '../../runtime.ts';
import { checkInput } from './check-input.ts';
import { createIdentify } from './identify.ts';
import { sendProblem } from '../problems.ts';
import { reportPositions, requestedPosition } from './read-your-writes.ts';
import { emFor } from './tenant-scope.ts';
import type { RouteOptions } from '../types.ts';
import { RequestState, REQUEST_STATE, stateOf } from './request-state.ts';

/** Adds the hooks that take a request from its token to its lease, for routes that ask for them. */
export function addRequestPath(app: FastifyInstance, runtime: Runtime, auth: Authenticator): void {
  const { leases, settings } = runtime;
  const { maxJsonDepth, requestTimeoutMs } = settings.http;
  const identify = createIdentify(runtime, auth);
  const replicated = Object.values(settings.servers).some(({ replicas }) => replicas.length > 0);
  decorateRequests(app);

  app.addHook('onRoute', (route) => {
    if (!route.config?.leasehold) return;
    configurationNamed(leases, route.config.leasehold.configuration);
    adopt(route, {});
  });

  app.addHook('onRequest', (request, reply, done) => {
    const options = request.routeOptions.config.leasehold;
    if (!options || options.public) return done();
    const state = new RequestState(reply, options);
    Reflect.set(request, REQUEST_STATE, state);
    const pending = identify(request, reply, state);
    if (pending) pending.then(() => done(), done);
    else done();
  });

  app.addHook('preValidation', (request, _reply, done) => {
    if (stateOf(request)) {
      checkInput(request.body, 'body', maxJsonDepth);
      if (request.url.includes('%')) {
        checkInput({ ...(request.params as object) }, 'params', maxJsonDepth);
        checkInput({ ...(request.query as object) }, 'querystring', maxJsonDepth);
      }
    }
    done();
  });

  // Once the body is read and valid, so that a slow upload holds no context.
  app.addHook('preHandler', (request, _reply, done) => {
    const state = stateOf(request);
    // `reply.callNotFound()` runs these hooks a second time.
    if (!state?.tenant || state.lease) return done();
    const position = replicated ? requestedPosition(request) : 0n;
    state.begin(leases, state.tenant, requestTimeoutMs).then((lease) => {
      lease.session.minPosition = position;
      done();
    }, done);
  });

  if (replicated) reportPositions(app);
}

/**
 * Gives a tenant and a lease to every route that is added to the same scope afterwards, such as
 * those of a plugin whose route options are out of your hands. A route's own options come first.
 */
export const tenantRoutes = fastifyPlugin<RouteOptions>(
  async (scope, defaults) => {
    scope.addHook('onRoute', (route) => adopt(route, defaults));
  },
  { name: 'leasehold-tenant-routes', dependencies: ['leasehold'] },
);

const adopted = new WeakSet<object>();

function adopt(route: FastifyRoute, defaults: RouteOptions): void {
  route.config = { ...route.config, leasehold: { ...defaults, ...route.config?.leasehold } };
  const { handler } = route;
  if (adopted.has(handler)) return;
  route.handler = function (request, reply) {
    const result: unknown = handler.call(this, request, reply);
    return (result instanceof Promise && stateOf(request)?.awaitHandler(result)) || result;
  };
  adopted.add(route.handler);
  // Other errors are for the application's own handler.
  route.errorHandler ??= (error, request, reply) => {
    if (!(error instanceof LeaseholdError)) throw error;
    sendProblem(error, request, reply);
  };
}

function decorateRequests(app: FastifyInstance): void {
  const need = <T>(value: T | undefined, name: string): T => {
    if (value) return value;
    throw new LeaseholdError(
      'CONFIG_INVALID',
      `request.${name} is not available here. The route needs config: { leasehold: {} }, and a lease begins with the preHandler hooks.`,
    );
  };
  const leaseOf = (request: FastifyRequest): Lease => need(stateOf(request)?.lease, 'em');
  app.decorateRequest(REQUEST_STATE, null);
  app.decorateRequest('auth', {
    getter() {
      return need(stateOf(this)?.caller, 'auth');
    },
  });
  app.decorateRequest('tenant', {
    getter() {
      return need(stateOf(this)?.tenant, 'tenant').view;
    },
  });
  app.decorateRequest('em', {
    getter() {
      return leaseOf(this).emFor(undefined, stateOf(this)?.options.configuration);
    },
  });
  app.decorateRequest('emFor', {
    getter() {
      return (first?: object | string, second?: string) => emFor(leaseOf(this), first, second);
    },
  });
}
