import type { RouteOptions as FastifyRoute } from 'fastify';
import fastifyPlugin from 'fastify-plugin';
import { LeaseholdError } from '../../errors.ts';
import { sendProblem } from '../problems.ts';
import type { RouteOptions } from '../types.ts';
import { stateOf } from './request-state.ts';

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

export function adopt(route: FastifyRoute, defaults: RouteOptions): void {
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
