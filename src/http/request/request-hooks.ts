import type { FastifyInstance } from 'fastify';
import type { Authenticator } from '../../auth/authenticator.ts';
import type { Runtime } from '../../runtime.ts';
import { checkInput } from './check-input.ts';
import { checkRoutes } from './check-routes.ts';
import { decorateRequests } from './decorate-requests.ts';
import { createAuthorizer } from './authorizer.ts';
import { prepareRoute } from './prepare-route.ts';
import { reportPositions, requestedPosition } from './read-your-writes.ts';
import { REQUEST_STATE, RequestState, stateOf } from './request-state.ts';
import { requireTenantChoice } from './route-options.ts';
import { TenantWatch } from './tenant-watch.ts';
import { serveWebSockets } from './web-sockets.ts';

/**
 * Adds the hooks that authorize a request, check its input and open its lease, in that order. They
 * act only on routes that have `config.leasehold`.
 */
export function addRequestHooks(app: FastifyInstance, runtime: Runtime, auth: Authenticator): void {
  const { leases, settings } = runtime;
  const { maxJsonDepth, requestTimeoutMs } = settings.http;
  const authorize = createAuthorizer(runtime, auth);
  const hasReplicas = Object.values(settings.servers).some(({ replicas }) => replicas.length > 0);
  const watch = new TenantWatch(runtime);
  runtime.onClose(() => watch.close());
  decorateRequests(app, settings.auth.decorator);
  serveWebSockets(app);

  app.addHook('onRoute', function (route) {
    prepareRoute(this, route, leases);
    requireTenantChoice(route, route.config?.leasehold, settings.auth);
  });
  app.addHook('onReady', async () => checkRoutes(app, runtime));

  app.addHook('onRequest', (request, reply, done) => {
    const options = request.routeOptions.config.leasehold;
    if (!options || options.public) return done();
    const state = new RequestState(reply, options, watch);
    Reflect.set(request, REQUEST_STATE, state);
    const pending = authorize(request, reply, state);
    if (pending) pending.then(() => done(), done);
    else done();
  });

  app.addHook('preValidation', (request, _reply, done) => {
    if (stateOf(request)) {
      checkInput(request.body, 'body', maxJsonDepth);
      // A URL can carry a character such as NUL only if it is percent-encoded.
      if (request.url.includes('%')) {
        checkInput({ ...(request.params as object) }, 'params', maxJsonDepth);
        checkInput({ ...(request.query as object) }, 'querystring', maxJsonDepth);
      }
    }
    done();
  });

  // The lease is opened after the body is read and validated, so a slow upload holds no context.
  app.addHook('preHandler', (request, _reply, done) => {
    const state = stateOf(request);
    // `reply.callNotFound()` runs these hooks a second time.
    if (!state?.tenant || state.lease) return done();
    const position = hasReplicas ? requestedPosition(request) : 0n;
    state.openLease(leases, state.tenant, requestTimeoutMs).then((lease) => {
      lease.session.minPosition = position;
      state.inContext(done);
    }, done);
  });

  if (hasReplicas) reportPositions(app);
}
