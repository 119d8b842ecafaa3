import type { FastifyInstance } from 'fastify';
import type { Counters } from '../../observability/counters.ts';
import { createMetrics } from '../../observability/metrics.ts';
import type { Runtime } from '../../runtime.ts';
import { addActivityRoute } from '../admin/activity-route.ts';
import { adminRoutes } from '../admin/admin-routes.ts';
import type { Lifecycle } from '../lifecycle.ts';
import { sendProblem } from '../problems.ts';
import { validateBodiesStrictly } from '../request/strict-bodies.ts';
import { addApiDocs } from './api-docs.ts';
import { addConsoleRoutes } from './console-routes.ts';
import { addHealthRoutes } from './health-routes.ts';
import { addMetricsRoute } from './metrics-route.ts';
import { moduleRoutes } from './module-routes.ts';
import { noRoute } from './no-route.ts';

/** In a scope of their own, so that the application keeps its error handler and its validator. */
export async function ownRoutes(
  app: FastifyInstance,
  runtime: Runtime,
  lifecycle: Lifecycle,
  counters: Counters,
  omitted: readonly ('health' | 'docs' | 'admin' | 'metrics' | 'console')[],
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
  if (!omitted.includes('metrics')) addMetricsRoute(app, createMetrics(runtime, counters));
  if (!omitted.includes('admin')) {
    await mount('/admin', adminRoutes);
    addActivityRoute(app, runtime, counters);
    if (!omitted.includes('console')) await addConsoleRoutes(app);
  }
  await mount('/v1', moduleRoutes);
}
