import type { FastifyInstance, FastifyReply } from 'fastify';
import type { Runtime } from '../../runtime.ts';
import type { Leases } from '../../serving/leases.ts';
import { stateOf } from './request-state.ts';
import { Counters, type RouteCounters } from '../../observability/counters.ts';
import { TURN_MS } from '../../observability/tenant-activity.ts';
import { traceLeases } from '../../observability/trace-leases.ts';

/** Set to true among the plugin's options, nothing is counted or traced. It is for the benchmark. */
export const UNOBSERVED = Symbol('unobserved');

/** By nginx's convention, the status of a request whose client left before the reply began. */
const CLIENT_GONE = 499;

/** Starts counting and tracing. Call it before the hooks that may refuse a request are added. */
export function observe(app: FastifyInstance, runtime: Runtime, options: object): Counters {
  const counters = new Counters();
  if (Reflect.get(options, UNOBSERVED)) return counters;
  countLeases(runtime.leases, counters);
  traceLeases(runtime.leases);
  const turns = setInterval(() => counters.tenants.turn(), TURN_MS).unref();
  runtime.onClose(() => clearInterval(turns));

  app.addHook('onRequest', (request, reply, done) => {
    const { url, config } = request.routeOptions;
    if (config.leasehold && url !== undefined) {
      const route = counters.route(url, request.method);
      const began = performance.now();
      // `onResponse` would miss the requests that were so slow that their clients left.
      reply.raw.on('close', () => countRequest(counters, route, reply, performance.now() - began));
    }
    done();
  });
  return counters;
}

function countRequest(
  counters: Counters,
  route: RouteCounters,
  reply: FastifyReply,
  ms: number,
): void {
  const status = reply.raw.headersSent ? reply.raw.statusCode : CLIENT_GONE;
  route.durations.add(ms);
  route.statuses.set(status, (route.statuses.get(status) ?? 0) + 1);
  const state = stateOf(reply.request);
  if (!state) return;
  if (!state.options.admin) counters.tenantRequests++;
  const usage = state.tenant && counters.tenants.of(state.tenant.id);
  if (usage) usage.requests++;
  if (!state.problem) return;
  const refusals = counters.refusals.get(state.problem);
  if (refusals === undefined) return;
  counters.refusals.set(state.problem, refusals + 1);
  if (usage) usage.refusals++;
}

function countLeases(leases: Leases, counters: Counters): void {
  const { tenants } = counters;
  const waitedForContext = (tenant: string, ms: number): void => {
    counters.contextWaits.add(ms);
    tenants.of(tenant).waitMs += ms;
  };
  leases.on('unserved', waitedForContext);
  leases.on('lease', (tenant, ms) => {
    counters.leases++;
    waitedForContext(tenant, ms);
  });
  leases.on('ended', (_session, ms) => counters.held.add(ms));
  leases.on('connectionWait', (tenant, ms) => {
    counters.connectionWaits.add(ms);
    tenants.of(tenant).waitMs += ms;
  });
  leases.on('statement', (tenant, _statement, ms) => {
    counters.statements.add(ms);
    tenants.of(tenant).databaseMs += ms;
  });
}
