import cors from '@fastify/cors';
import type { FastifyInstance } from 'fastify';
import fastifyPlugin from 'fastify-plugin';
import { Authenticator } from '../auth/authenticator.ts';
import type { LeaseholdConfig } from '../config/config.ts';
import { readTenantsFile } from '../config/files/tenants-file.ts';
import { resolveConfig } from '../config/resolve-config.ts';
import { createListedTenants } from '../fleet/admin/create-listed-tenants.ts';
import { recoverRegistrations } from '../fleet/tenants/recovery/recover-registration.ts';
import { Counters } from '../observability/counters.ts';
import { observeLeases } from '../observability/observe-leases.ts';
import { startRuntime, type Runtime } from '../runtime.ts';
import { createApi, type Leasehold } from './leasehold-api.ts';
import { manageLifecycle } from './lifecycle.ts';
import { countRequests } from './request/count-requests.ts';
import { addRequestPath } from './request/request-path.ts';
import { ownRoutes } from './routes/own-routes.ts';

export interface LeaseholdOptions extends LeaseholdConfig {
  /** Built-in routes to leave out, because the application has its own at those paths. */
  omitRoutes?: readonly ('health' | 'docs' | 'admin' | 'metrics' | 'console')[];
}

/** Set to true among the plugin's options, nothing is counted or traced. It is for the benchmark. */
export const UNOBSERVED = Symbol('unobserved');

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
      const counters = new Counters();
      if (!Reflect.get(config, UNOBSERVED)) {
        observeLeases(runtime, counters);
        countRequests(app, counters);
      }
      addRequestPath(app, runtime, new Authenticator(settings.auth, app.log));
      await app.register((scope) => ownRoutes(scope, runtime, lifecycle, counters, omitRoutes));
      await recoverRegistrations(runtime);
      // The registry may have been restored while it was out of reach.
      runtime.registry.listener.on(
        'connected',
        () => void recoverRegistrations(runtime).catch(() => {}),
      );
      await createListedTenants(runtime, listed);
      runtime.operations.serve();
    } catch (error) {
      await runtime.close();
      throw error;
    }
  },
  { name: 'leasehold', fastify: '5.x' },
);
