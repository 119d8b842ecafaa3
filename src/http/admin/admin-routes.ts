import type { FastifyInstance } from 'fastify';
import type { Runtime } from '../../runtime.ts';
import { tenantRoutes } from '../request/tenant-routes.ts';
import { addArchiveRoutes } from './archive-routes.ts';
import { addFleetRoutes } from './fleet-routes.ts';
import { keepPasswordsOutOfLog } from './keep-passwords-out-of-log.ts';
import { addPoolRoute } from './pool-route.ts';
import { addTenantRoutes } from './tenant-routes.ts';

/** Everything under `/admin`. All of it needs the admin scope. */
export async function adminRoutes(app: FastifyInstance, runtime: Runtime): Promise<void> {
  keepPasswordsOutOfLog(app);
  await app.register(tenantRoutes, { admin: true });
  addTenantRoutes(app, runtime);
  addFleetRoutes(app, runtime);
  await app.register(async (scope) => addArchiveRoutes(scope, runtime));
  addPoolRoute(app, runtime);
}
