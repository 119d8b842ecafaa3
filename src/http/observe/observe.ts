import type { FastifyInstance, FastifyReply } from 'fastify';
import type { Runtime } from '../../fleet/runtime.ts';
import type { Leases } from '../../tenants/leases.ts';
import { visitOf } from '../visit.ts';
import { Figures, type RouteFigures } from './figures.ts';
import { TURN_MS } from './tenant-activity.ts';
import { traceLeases } from './trace-leases.ts';

/** Set to true among the plugin's options, nothing is counted or traced. It is for the benchmark. */
export const UNOBSERVED = Symbol('unobserved');

/** By nginx's convention, the status of a request whose client left before the reply began. */
const CLIENT_GONE = 499;

/** Starts counting and tracing. Call it before the hooks that may refuse a request are added. */
export function observe(app: FastifyInstance, runtime: Runtime, options: object): Figures {
  const figures = new Figures();
  if (Reflect.get(options, UNOBSERVED)) return figures;
  countLeases(runtime.leases, figures);
  traceLeases(runtime.leases);
  const turns = setInterval(() => figures.tenants.turn(), TURN_MS).unref();
  runtime.onClose(() => clearInterval(turns));

  app.addHook('onRequest', (request, reply, done) => {
    const { url, config } = request.routeOptions;
    if (config.leasehold && url !== undefined) {
      const route = figures.route(url, request.method);
      const began = performance.now();
      // `onResponse` would miss the requests that were so slow that their clients left.
      reply.raw.on('close', () => countRequest(figures, route, reply, performance.now() - began));
    }
    done();
  });
  return figures;
}

function countRequest(
  figures: Figures,
  route: RouteFigures,
  reply: FastifyReply,
  ms: number,
): void {
  const status = reply.raw.headersSent ? reply.raw.statusCode : CLIENT_GONE;
  route.durations.add(ms);
  route.statuses.set(status, (route.statuses.get(status) ?? 0) + 1);
  const visit = visitOf(reply.request);
  if (!visit) return;
  if (!visit.options.admin) figures.tenantRequests++;
  const usage = visit.tenant && figures.tenants.of(visit.tenant.id);
  if (usage) usage.requests++;
  if (!visit.problem) return;
  const refusals = figures.refusals.get(visit.problem);
  if (refusals === undefined) return;
  figures.refusals.set(visit.problem, refusals + 1);
  if (usage) usage.refusals++;
}

function countLeases(leases: Leases, figures: Figures): void {
  const { tenants } = figures;
  const waitedForContext = (tenant: string, ms: number): void => {
    figures.contextWaits.add(ms);
    tenants.of(tenant).waitMs += ms;
  };
  leases.on('unserved', waitedForContext);
  leases.on('lease', (tenant, ms) => {
    figures.leases++;
    waitedForContext(tenant, ms);
  });
  leases.on('ended', (_session, ms) => figures.held.add(ms));
  leases.on('connectionWait', (tenant, ms) => {
    figures.connectionWaits.add(ms);
    tenants.of(tenant).waitMs += ms;
  });
  leases.on('statement', (tenant, _statement, ms) => {
    figures.statements.add(ms);
    tenants.of(tenant).databaseMs += ms;
  });
}
