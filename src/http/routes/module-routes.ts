import type { FastifyInstance } from 'fastify';
import Type from 'typebox';
import type { Settings } from '../../config/settings.ts';
import { modeSchema } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Module } from '../../modules/define-module.ts';
import { isManaged, kindOf } from '../../modules/module-traits.ts';
import type { Runtime } from '../../runtime.ts';
import { isSwitchedOn, supportsPlacement } from '../../serving/tenant-modules.ts';
import { setErrorStyle } from '../errors/error-style.ts';
import { listNotFoundHandlers } from '../fastify-internals.ts';
import { stateOf } from '../request/request-state.ts';
import { nameOf } from '../request/route-options.ts';
import { tenantRoutes } from '../request/tenant-routes-plugin.ts';
import { markModuleScope } from '../schemas/compile-schemas.ts';
import { DEFAULT_PREFIX, mountsOf, styleFor, type Mount } from './module-mounts.ts';
import { routeNotFound, sendRouteNotFound } from './route-not-found.ts';

const NEEDS = {
  managed: 'storage that Leasehold manages',
  adopting: 'a key in the adopted tables',
  unmanaged: 'an existing database or schema',
};

const tenantSchema = Type.Object({ id: Type.String(), name: Type.String(), mode: modeSchema });

/** Adds `GET /v1/tenant`, and each module's routes under its prefix, in a separate scope. */
export async function addModuleRoutes(
  app: FastifyInstance,
  { modules, settings }: Runtime,
  hasAdminApi: boolean,
): Promise<void> {
  const addModule = async (scope: FastifyInstance, module: Module): Promise<void> => {
    markModuleScope(scope);
    setErrorStyle(scope, styleFor(settings, module));
    if (hasAdminApi) refuseRoutesUnder(scope, `${app.prefix.replace(/\/$/, '')}/admin`, module);
    if (module.optional || !modules.all.every(isManaged)) requireModuleAvailable(scope, module);
    if (module.adopts) useAsDefaultModule(scope, module);
    await module.routes?.(scope);
  };
  for (const mount of mountsOf(settings, modules.all)) {
    const addMount = async (scope: FastifyInstance): Promise<void> => {
      setErrorStyle(scope, mount.style);
      if (mayAnswerUnknownPaths(scope, mount)) scope.setNotFoundHandler(sendRouteNotFound);
      await scope.register(tenantRoutes);
      if (mount.prefix === DEFAULT_PREFIX) {
        await scope.register(async (inner) => addTenantRoute(inner, settings));
      }
      for (const module of mount.modules) await scope.register((inner) => addModule(inner, module));
    };
    await app.register(addMount, { prefix: mount.prefix });
  }
}

function addTenantRoute(scope: FastifyInstance, settings: Settings): void {
  setErrorStyle(scope, styleFor(settings));
  const schema = {
    summary: "The caller's tenant",
    tags: ['tenant'],
    response: { 200: tenantSchema },
  };
  scope.get('/tenant', { schema }, (request) => request.tenant);
}

/**
 * A prefix such as `/` or `/:tenant` would take all unknown paths from the application. And Fastify
 * allows one not-found handler for a prefix, whatever its parameters are called.
 */
function mayAnswerUnknownPaths(scope: FastifyInstance, { prefix }: Mount): boolean {
  if (prefix === DEFAULT_PREFIX) return true;
  if (prefix.split('/').every((part) => part === '' || part.startsWith(':'))) return false;
  const shapeOf = (url: string): string => url.replace(/:\w+/g, ':').replace(/\/\*?$/, '');
  const taken = listNotFoundHandlers(scope).map(({ config }) => shapeOf(config.url));
  return !taken.includes(shapeOf(scope.prefix));
}

/** A module at `/` could otherwise hide a route of the admin API behind a more exact one. */
function refuseRoutesUnder(scope: FastifyInstance, adminPrefix: string, module: Module): void {
  scope.addHook('onRoute', (route) => {
    if (!`${route.url}/`.startsWith(`${adminPrefix}/`)) return;
    const message = `${nameOf(route)} of the module ${module.name} is under /admin, which belongs to the admin API. Give it another path.`;
    throw new LeaseholdError('CONFIG_INVALID', message);
  });
}

function useAsDefaultModule(scope: FastifyInstance, module: Module): void {
  scope.addHook('onRequest', (request, _reply, done) => {
    const state = stateOf(request);
    if (state) state.defaultModule = module;
    done();
  });
}

/**
 * Answers 404 to a tenant that does not have the module switched on, and 403 to a tenant whose kind
 * of storage the module cannot use.
 */
function requireModuleAvailable(scope: FastifyInstance, module: Module): void {
  scope.addHook('onRequest', (request, _reply, done) => {
    const tenant = stateOf(request)?.tenant?.record;
    if (tenant && !isSwitchedOn(module, tenant)) return done(routeNotFound(request.method));
    if (!tenant || supportsPlacement(module, tenant)) return done();
    done(
      new LeaseholdError(
        'FORBIDDEN',
        `The module ${module.name} needs ${NEEDS[kindOf(module)]}, which tenant ${tenant.id} does not have.`,
      ),
    );
  });
}
