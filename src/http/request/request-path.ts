import type { FastifyInstance } from 'fastify';
import type { Authenticator } from '../../auth/authenticator.ts';
import { configurationNamed } from '../../contexts/lease.ts';
import type { Runtime } from '../../runtime.ts';
import { checkInput } from './check-input.ts';
import { decorateRequests } from './decorate-requests.ts';
import { createIdentify } from './identify.ts';
import { reportPositions, requestedPosition } from './read-your-writes.ts';
import { REQUEST_STATE, RequestState, stateOf } from './request-state.ts';
import { adopt } from './tenant-routes.ts';

/** Adds the hooks that take a request from its token to its lease, for routes that ask for them. */
export function addRequestPath(app: FastifyInstance, runtime: Runtime, auth: Authenticator): void {
  const { leases, settings } = runtime;
  const { maxJsonDepth, requestTimeoutMs } = settings.http;
  const identify = createIdentify(runtime, auth);
  const replicated = Object.values(settings.servers).some(({ replicas }) => replicas.length > 0);
  decorateRequests(app);

  app.addHook('onRoute', (route) => {
    if (!route.config?.leasehold) return;
    configurationNamed(leases, route.config.leasehold.configuration);
    adopt(route, {});
  });

  app.addHook('onRequest', (request, reply, done) => {
    const options = request.routeOptions.config.leasehold;
    if (!options || options.public) return done();
    const state = new RequestState(reply, options);
    Reflect.set(request, REQUEST_STATE, state);
    const pending = identify(request, reply, state);
    if (pending) pending.then(() => done(), done);
    else done();
  });

  app.addHook('preValidation', (request, _reply, done) => {
    if (stateOf(request)) {
      checkInput(request.body, 'body', maxJsonDepth);
      if (request.url.includes('%')) {
        checkInput({ ...(request.params as object) }, 'params', maxJsonDepth);
        checkInput({ ...(request.query as object) }, 'querystring', maxJsonDepth);
      }
    }
    done();
  });

  // Once the body is read and valid, so that a slow upload holds no context.
  app.addHook('preHandler', (request, _reply, done) => {
    const state = stateOf(request);
    // `reply.callNotFound()` runs these hooks a second time.
    if (!state?.tenant || state.lease) return done();
    const position = replicated ? requestedPosition(request) : 0n;
    state.begin(leases, state.tenant, requestTimeoutMs).then((lease) => {
      lease.session.minPosition = position;
      done();
    }, done);
  });

  if (replicated) reportPositions(app);
}
