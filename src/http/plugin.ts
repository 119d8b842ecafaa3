import cors from '@fastify/cors';
import type { FastifyInstance } from 'fastify';
import fastifyPlugin from 'fastify-plugin';
import { Authenticator } from '../auth/authenticator.ts';
import type { LeaseholdConfig } from '../config/config.ts';
import { resolveConfig } from '../config/resolve-config.ts';
import { readTenantsFile } from '../config/files/tenants-file.ts';
import { createListedTenants } from '../fleet/admin/create-listed-tenants.ts';
import { recoverRegistrations } from '../fleet/tenants/recovery/recover-registration.ts';
import { startRuntime, type Runtime } from '../runtime.ts';
import { adminRoutes } from './admin/admin-routes.ts';
import { addApiDocs } from './routes/api-docs.ts';
import { addConsoleRoutes } from './routes/console-routes.ts';
import { createApi, type Leasehold } from './leasehold-api.ts';
import { addHealthRoutes, manageLifecycle, type Lifecycle } from './lifecycle.ts';
import { moduleRoutes, noRoute } from './routes/module-routes.ts';
import { addActivityRoute } from './admin/activity-route.ts';
import type { Counters } from '../observability/counters.ts';
import { addMetricsRoute } from '../observability/metrics.ts';
import { observe } from './request/count-requests.ts';
import { sendProblem } from './problems.ts';
import { addRequestPath } from './request/request-path.ts';
import { validateBodiesStrictly } from './request/strict-bodies.ts';

export interface LeaseholdOptions extends LeaseholdConfig {
  /** Built-in routes to leave out, because the application has its own at those paths. */
  omitRoutes?: readonly ('health' | 'docs' | 'admin' | 'metrics' | 'console')[];
}

const runtimes = new WeakMap<Leasehold, Runtime>();

/** What is behind `app.leasehold`, for the commands and the tests. */
export const runtimeOf = (app: FastifyInstance): Runtime => runtimes.get(app.leasehold) as Runtime;

/**
 * The Fastify plugin. It mounts the modules under `/v1` and the admin API under `/admin`, and gives
 * a tenant and a lease to any later route of the application that has `config: { leasehold: {} }`.
 */
export const leasehold = fastifyPlugin<LeaseholdOptions>(
  async (app, { omitRoutes = [], ...config }) => {
    const settings = resolveConfig(config);
    const listed = settings.tenantsFile ? await readTenantsFile(settings.tenantsFile) : [];
    const runtime = await startRuntime(settings, app.log);
    try {
      const lifecycle = manageLifecycle(app, runtime);
      const api = createApi(runtime);
      runtimes.set(api, runtime);
      app.decorate('leasehold', api);
      if (settings.http.cors) {
        const methods = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE'];
        const exposedHeaders = ['Retry-After', 'Leasehold-Position'];
        await app.register(cors, { methods, exposedHeaders, ...settings.http.cors });
      }
      const counters = observe(app, runtime, config);
      addRequestPath(app, runtime, new Authenticator(settings.auth, app.log));
      await app.register((scope) => ownRoutes(scope, runtime, lifecycle, counters, omitRoutes));
      await recoverRegistrations(runtime);
      // The registry may have been restored while it was out of reach.
      runtime.listener.on('connected', () => void recoverRegistrations(runtime).catch(() => {}));
      await createListedTenants(runtime, listed);
      runtime.operations.serve();
    } catch (error) {
      await runtime.close();
      throw error;
    }
  },
  { name: 'leasehold', fastify: '5.x' },
);

/** In a scope of their own, so that the application keeps its error handler and its validator. */
async function ownRoutes(
  app: FastifyInstance,
  runtime: Runtime,
  lifecycle: Lifecycle,
  counters: Counters,
  omitted: NonNullable<LeaseholdOptions['omitRoutes']>,
): Promise<void> {
  const mount = async (prefix: string, routes: typeof moduleRoutes): Promise<void> =>
    app.register(
      async (scope) => {
        scope.setNotFoundHandler((request, reply) =>
          sendProblem(noRoute(request.method), request, reply),
        );
        await routes(scope, runtime);
      },
      { prefix },
    );
  app.setErrorHandler(sendProblem);
  validateBodiesStrictly(app);
  app.addHook(
    'onRoute',
    (route) => void (route.bodyLimit ??= runtime.settings.http.bodyLimitBytes),
  );
  if (!omitted.includes('docs')) await addApiDocs(app);
  if (!omitted.includes('health')) addHealthRoutes(app, runtime, lifecycle);
  if (!omitted.includes('metrics')) addMetricsRoute(app, runtime, counters);
  if (!omitted.includes('admin')) {
    await mount('/admin', adminRoutes);
    addActivityRoute(app, runtime, counters);
    if (!omitted.includes('console')) await addConsoleRoutes(app);
  }
  await mount('/v1', moduleRoutes);
}
