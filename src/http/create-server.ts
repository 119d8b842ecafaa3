import { randomUUID } from 'node:crypto';
import Fastify, { type FastifyInstance, type FastifyServerOptions } from 'fastify';
import { resolveConfig } from '../config/resolve-config.ts';
import { leasehold, type LeaseholdOptions } from './plugin.ts';
import { sendProblem } from './problems.ts';
import { noRoute } from './routes/no-route.ts';

/** Leasehold as an application of its own. It is not listening yet, and can take more routes. */
export async function createServer(
  options: LeaseholdOptions,
  fastify: FastifyServerOptions = {},
): Promise<FastifyInstance> {
  const { logLevel, http, auth } = resolveConfig({ ...options, omitRoutes: undefined });
  const app = Fastify({
    logger: { level: logLevel },
    genReqId: () => randomUUID(),
    // A tenants file can take long, and every wait in there has its own limit.
    pluginTimeout: 0,
    requestTimeout: http.requestTimeoutMs,
    return503OnClosing: false,
    routerOptions: { maxParamLength: 512 },
    frameworkErrors: sendProblem,
    ...{ http: { maxHeaderSize: auth.maxTokenBytes + 16_384 } },
    ...fastify,
  });
  app.setNotFoundHandler((request, reply) => sendProblem(noRoute(request.method), request, reply));
  await app.register(leasehold, options);
  return app;
}
