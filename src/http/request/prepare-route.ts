import type { FastifyInstance, RouteOptions as FastifyRoute } from 'fastify';
import { configurationNamed, type LeaseHost } from '../../contexts/lease.ts';
import { LeaseholdError } from '../../errors.ts';
import { errorStyleOf } from '../errors/error-style.ts';
import { sendProblem } from '../errors/send-problem.ts';
import { isModuleScope } from '../schemas/compile-schemas.ts';
import { stateOf } from './request-state.ts';
import { readRouteOptions } from './route-options.ts';
import { defaultsOf, requireDefaultsLoaded } from './tenant-routes-plugin.ts';

/** The `config.leasehold` objects that `prepareRoute` has checked and filled in. */
const preparedOptions = new WeakSet<object>();

export const isPrepared = (options: object | undefined): boolean =>
  options !== undefined && preparedOptions.has(options);

/**
 * Checks the route's `config.leasehold`, fills it in from the scope's defaults, and wraps its
 * handler so that the lease lasts until the handler settles. A route without an error handler gets
 * one for Leasehold's errors, or for all errors if the plugin has a `formatError`.
 */
export function prepareRoute(scope: FastifyInstance, route: FastifyRoute, host: LeaseHost): void {
  const options = readRouteOptions(route, defaultsOf(scope));
  requireDefaultsLoaded(scope, route);
  if (!options) return;
  // Throws for an unknown configuration, so that a misspelt name stops start-up.
  configurationNamed(host, options.configuration);
  preparedOptions.add(options);
  route.config = { ...route.config, leasehold: options };
  const { handler } = route;
  route.handler = function (request, reply) {
    const state = stateOf(request);
    if (!state) return handler.call(this, request, reply);
    // A hook that calls `done` from a shared queue continues in another request's context.
    const result: unknown = state.inContext(() => handler.call(this, request, reply));
    return result instanceof Promise ? state.awaitHandler(result) : result;
  };
  // A module's scope has an error handler that formats the rest, unless the module has set its own.
  const formatsAll = !options.admin && !isModuleScope(scope) && !!errorStyleOf(scope).formatError;
  route.errorHandler ??= (error, request, reply) => {
    if (error instanceof LeaseholdError || formatsAll) return sendProblem(error, request, reply);
    // Rethrowing passes an error on to the scope's handler. Fastify would send any other value as
    // the body of the reply.
    if (error instanceof Error) throw error;
    return scope.errorHandler(error, request, reply);
  };
}
