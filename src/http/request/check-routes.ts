import type { FastifyContextConfig, FastifyInstance } from 'fastify';
import { configurationNamed } from '../../contexts/lease.ts';
import type { Runtime } from '../../runtime.ts';
import { listNotFoundHandlers, listRoutes, type StoredRoute } from '../fastify-internals.ts';
import { decoratorClash, decoratorNames } from './decorate-requests.ts';
import { guardOf, outsideScope, refuseEnclosingInstance } from './guarded-scope.ts';
import { isPrepared } from './prepare-route.ts';
import {
  nameOf,
  readRouteOptions,
  requireTenantChoice,
  type DeclaredRoute,
} from './route-options.ts';

/**
 * Checks the routes of the whole application, once all have been added. This covers those that the
 * `onRoute` hook has not seen, because they are in another scope or were added before the plugin,
 * and the not-found handlers.
 *
 * @throws `CONFIG_INVALID` for a route that would not be guarded as its options say.
 */
export function checkRoutes(app: FastifyInstance, { leases, settings, log }: Runtime): void {
  refuseEnclosingInstance(Object.getPrototypeOf(app) as object);
  const routes = listRoutes(app);
  if (routes.length === 0) {
    log.warn({}, "this Fastify's routes cannot be listed, so other scopes are not checked");
  }
  const names = decoratorNames(settings.auth.decorator);
  const warnings: string[] = [];
  for (const { config, server, Request } of [...routes, ...listNotFoundHandlers(app)]) {
    const guard = guardOf(server);
    const isOurs = guard === app;
    const clash = isOurs && names.find((name) => Request?.props?.some(({ key }) => key === name));
    if (clash) throw decoratorClash(clash);
    const route = { method: config.method, url: config.url, config };
    const { leasehold: given } = config as FastifyContextConfig;
    const options = isPrepared(given) ? given : readRouteOptions(route);
    if (isOurs) configurationNamed(leases, options?.configuration);
    if (isOurs) requireTenantChoice(route, options, settings.auth);
    if (options && !options.public && !guard) {
      throw outsideScope(`${nameOf(route)} has config.leasehold, but`);
    }
    if (isOurs && options) warnings.push(...describeStrayKeys(route, routes));
  }
  for (const message of new Set(warnings)) log.warn({}, message);
}

/**
 * Returns a warning for `scopes` and for `admin` if they stand beside `config.leasehold`. They may
 * be the application's own keys, so they do not stop start-up.
 */
function describeStrayKeys(route: DeclaredRoute, all: StoredRoute[]): string[] {
  const keys = ['scopes', 'admin'].filter((key) => Reflect.get(route.config ?? {}, key));
  // Fastify adds a HEAD route for each GET route, and one warning is enough.
  const isTwin = ({ config }: StoredRoute) => config.method === 'GET' && config.url === route.url;
  if (keys.length === 0 || (route.method === 'HEAD' && all.some(isTwin))) return [];
  return keys.map(
    (key) =>
      `${nameOf(route)} has config.${key}, which Leasehold does not check. If it should, move it to config.leasehold.${key}.`,
  );
}
