import type { FastifyInstance, FastifyReply } from 'fastify';
import type { Counters, RouteCounters } from '../../observability/counters.ts';
import { performance } from '../../timers.ts';
import { SWITCHING_PROTOCOLS } from './raw-reply.ts';
import { stateOf } from './request-state.ts';

/** By nginx's convention, the status of a request whose client left before the reply began. */
const CLIENT_GONE = 499;

/**
 * Counts the requests to routes that have `config.leasehold`. Call it before adding the hooks that
 * may refuse a request, so that refused requests are counted too.
 */
export function countRequests(app: FastifyInstance, counters: Counters): void {
  app.addHook('onRequest', (request, reply, done) => {
    const { url, config } = request.routeOptions;
    if (config.leasehold && url !== undefined) {
      const route = counters.route(url, request.method);
      const startedAt = performance.now();
      // Fastify's `onResponse` hook does not run if the client disconnects before the reply.
      reply.raw.on('close', () => countRequest(counters, route, reply, startedAt));
    }
    done();
  });
}

function countRequest(
  counters: Counters,
  route: RouteCounters,
  reply: FastifyReply,
  startedAt: number,
): void {
  const state = stateOf(reply.request);
  // The request that opens a WebSocket ends with the upgrade, however long the socket lives.
  const upgradedAt = state?.upgradedAt;
  const unanswered = upgradedAt === undefined ? CLIENT_GONE : SWITCHING_PROTOCOLS;
  const status = reply.raw.headersSent ? reply.raw.statusCode : unanswered;
  route.durations.add((upgradedAt ?? performance.now()) - startedAt);
  route.statuses.set(status, (route.statuses.get(status) ?? 0) + 1);
  if (!state) return;
  if (!state.options.admin) counters.tenantRequests++;
  const usage = state.tenant && counters.tenants.of(state.tenant.id);
  if (usage) usage.requests++;
  if (!state.errorCode) return;
  const refusals = counters.refusals.get(state.errorCode);
  if (refusals === undefined) return;
  counters.refusals.set(state.errorCode, refusals + 1);
  if (usage) usage.refusals++;
}
