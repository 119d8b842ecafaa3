import fastifyPlugin from 'fastify-plugin';
import type { RouteOptions } from '../route-types.ts';
import { prepareRoute } from './prepare-route.ts';

/**
 * A plugin that gives a tenant and a lease to every route that is added to the same scope
 * afterwards. Use it for routes whose options you cannot set, such as those of a third-party
 * plugin. Its options are defaults, which a route's own `config.leasehold` overrides.
 *
 * ```ts
 * import type { FastifyInstance } from 'fastify';
 * import { tenantRoutes } from 'leasehold';
 *
 * async function reports(scope: FastifyInstance): Promise<void> {
 *   await scope.register(tenantRoutes, { scopes: ['reports:read'] });
 *   scope.get('/reports', ({ em }) => em.execute('select * from reports'));
 * }
 * ```
 */
export const tenantRoutes = fastifyPlugin<RouteOptions>(
  async (scope, defaults) => {
    scope.addHook('onRoute', (route) => prepareRoute(route, defaults));
  },
  { name: 'leasehold-tenant-routes', dependencies: ['leasehold'] },
);
