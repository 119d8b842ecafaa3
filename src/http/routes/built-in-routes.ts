import type { FastifyInstance } from 'fastify';
import type { Counters } from '../../observability/counters.ts';
import { createMetrics } from '../../observability/metrics.ts';
import type { Runtime } from '../../runtime.ts';
import { addActivityRoute } from '../admin/activity-route.ts';
import { addAdminRoutes } from '../admin/admin-routes.ts';
import type { OmittedRoutes } from '../leasehold-options.ts';
import type { Lifecycle } from '../lifecycle.ts';
import { setErrorStyle } from '../errors/error-style.ts';
import { sendProblem } from '../errors/send-problem.ts';
import { describeSchemasToHost } from '../schemas/describe-schemas.ts';
import { addApiDocs } from './api-docs.ts';
import { addConsoleRoutes } from './console-routes.ts';
import { addHealthRoutes } from './health-routes.ts';
import { addMetricsRoute } from './metrics-route.ts';
import { addModuleRoutes } from './module-routes.ts';
import { sendRouteNotFound } from './route-not-found.ts';

/**
 * Adds all of Leasehold's routes. Call it in a separate Fastify scope: it sets an error handler,
 * which must not replace the application's.
 */
export async function addBuiltInRoutes(
  app: FastifyInstance,
  runtime: Runtime,
  lifecycle: Lifecycle,
  counters: Counters,
  omitted: OmittedRoutes,
): Promise<void> {
  setErrorStyle(app, {});
  app.setErrorHandler(sendProblem);
  describeSchemasToHost(app);
  app.addHook('onRoute', (route) => {
    route.bodyLimit ??= runtime.settings.http.bodyLimitBytes;
  });
  if (!omitted.includes('docs')) await addApiDocs(app, runtime.settings.auth.schemes);
  if (!omitted.includes('health')) addHealthRoutes(app, runtime, lifecycle);
  if (!omitted.includes('metrics')) addMetricsRoute(app, createMetrics(runtime, counters));
  if (!omitted.includes('admin')) {
    await app.register(
      async (scope) => {
        scope.setNotFoundHandler(sendRouteNotFound);
        await addAdminRoutes(scope, runtime);
      },
      { prefix: '/admin' },
    );
    addActivityRoute(app, runtime, counters);
    if (!omitted.includes('console')) await addConsoleRoutes(app);
  }
  await addModuleRoutes(app, runtime, !omitted.includes('admin'));
}
