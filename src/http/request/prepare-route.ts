import type { RouteOptions as FastifyRoute } from 'fastify';
import { LeaseholdError } from '../../errors.ts';
import type { RouteOptions } from '../route-types.ts';
import { sendProblem } from '../send-problem.ts';
import { stateOf } from './request-state.ts';

/** A route can pass through several `onRoute` hooks, but its handler is wrapped only once. */
const wrappedHandlers = new WeakSet<object>();

/**
 * Fills in the route's `config.leasehold` from the defaults, and wraps its handler so that the
 * lease lasts until the handler settles. A route without an error handler gets one for Leasehold's
 * errors.
 */
export function prepareRoute(route: FastifyRoute, defaults: RouteOptions): void {
  route.config = { ...route.config, leasehold: { ...defaults, ...route.config?.leasehold } };
  const { handler } = route;
  if (wrappedHandlers.has(handler)) return;
  route.handler = function (request, reply) {
    const result: unknown = handler.call(this, request, reply);
    if (!(result instanceof Promise)) return result;
    return stateOf(request)?.awaitHandler(result) ?? result;
  };
  wrappedHandlers.add(route.handler);
  route.errorHandler ??= (error, request, reply) => {
    // Rethrowing passes the error on to the application's error handler.
    if (!(error instanceof LeaseholdError)) throw error;
    sendProblem(error, request, reply);
  };
}
