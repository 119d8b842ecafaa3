import type { FastifyInstance } from 'fastify';
import fastifyPlugin from 'fastify-plugin';
import { Authenticator } from '../auth/authenticator.ts';
import { readTenantsFile } from '../config/files/tenants-file.ts';
import { warnOfSharedEntities } from '../fleet/adoption/warn-of-shared-entities.ts';
import { createListedTenants } from '../fleet/admin/create-listed-tenants.ts';
import { recoverRegistrations } from '../fleet/tenants/recovery/recover-registration.ts';
import { Counters } from '../observability/counters.ts';
import { observeLeases } from '../observability/observe-leases.ts';
import { keepSearchViewsCaughtUp } from '../fleet/migrations/catch-up-search-views.ts';
import { startRuntime, type Runtime } from '../runtime.ts';
import { addCors } from './cors.ts';
import { setErrorStyle } from './errors/error-style.ts';
import { createApi, type Leasehold } from './leasehold-api.ts';
import { resolveOptions, type LeaseholdOptions } from './leasehold-options.ts';
import { manageLifecycle } from './lifecycle.ts';
import { countRequests } from './request/count-requests.ts';
import { markGuarded, refuseEnclosingInstance } from './request/guarded-scope.ts';
import { addRequestHooks } from './request/request-hooks.ts';
import { closeRefusedUpgrades } from './request/web-sockets.ts';
import { addBuiltInRoutes } from './routes/built-in-routes.ts';
import { styleFor } from './routes/module-mounts.ts';
import { SchemaCompilers } from './schemas/compile-schemas.ts';
import { withinPluginTimeout } from './within-plugin-timeout.ts';

/** A plugin option for the benchmark. When it is true, nothing is counted or traced. */
export const UNOBSERVED = Symbol('unobserved');

const runtimes = new WeakMap<Leasehold, Runtime>();

/** Returns the runtime behind `app.leasehold`. Used by the CLI commands and the tests. */
export const runtimeOf = (app: FastifyInstance): Runtime => runtimes.get(app.leasehold) as Runtime;

/**
 * The Fastify plugin. It mounts the modules, by default under `/v1`, and the admin API under
 * `/admin`. It gives a tenant and a lease to each of the application's routes that is added
 * afterwards with `config: { leasehold: {} }`.
 *
 * ```ts
 * import Fastify from 'fastify';
 * import { leasehold } from 'leasehold';
 *
 * const app = Fastify();
 * await app.register(leasehold, {
 *   servers: { main: { url: 'postgres://owner@localhost/app' } },
 *   secretKeys: [process.env.SECRET_KEY ?? ''],
 *   auth: { issuers: [{ issuer: 'https://login.example.com', audience: 'my-api' }] },
 *   modules: ['./notes.ts'],
 * });
 * app.get('/notes', { config: { leasehold: {} } }, ({ em }) => em.execute('select * from notes'));
 * ```
 */
export const leasehold = fastifyPlugin<LeaseholdOptions>(
  async (app, options) => {
    const { settings: given, scopeOptions, omitRoutes } = resolveOptions(options);
    const settings = withinPluginTimeout(app, given);
    refuseEnclosingInstance(app);
    const listedTenants = settings.tenantsFile ? await readTenantsFile(settings.tenantsFile) : [];
    const runtime = await startRuntime(settings, app.log);
    try {
      warnOfSharedEntities(runtime);
      const lifecycle = manageLifecycle(app, runtime);
      const api = createApi(runtime);
      runtimes.set(api, runtime);
      app.decorate('leasehold', api);
      markGuarded(app);
      setErrorStyle(app, styleFor(settings));
      closeRefusedUpgrades(app);
      await addCors(app, settings);
      const counters = new Counters();
      if (!Reflect.get(options, UNOBSERVED)) {
        observeLeases(runtime, counters);
        countRequests(app, counters);
      }
      addRequestHooks(app, runtime, new Authenticator(settings.auth, app.log));
      const compilers = new SchemaCompilers(app);
      await app.register(
        (scope) =>
          compilers.addOwnRoutes(scope, () =>
            addBuiltInRoutes(scope, runtime, lifecycle, counters, omitRoutes),
          ),
        scopeOptions,
      );
      await runtime.servers.whileStarting(() => recoverRegistrations(runtime));
      // Recover again after each reconnect: the registry may have been restored from a backup.
      runtime.registry.listener.on(
        'connected',
        () => void recoverRegistrations(runtime).catch(() => {}),
      );
      await runtime.servers.whileStarting(() => createListedTenants(runtime, listedTenants));
      runtime.operations.serve();
      const closed = new AbortController();
      runtime.onClose(() => closed.abort());
      void keepSearchViewsCaughtUp(runtime, closed.signal);
    } catch (error) {
      await runtime.close();
      throw error;
    }
  },
  { name: 'leasehold', fastify: '5.x' },
);
