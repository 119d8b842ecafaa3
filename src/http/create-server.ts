import { randomUUID } from 'node:crypto';
import Fastify, {
  type FastifyInstance,
  type FastifyReply,
  type FastifyRequest,
  type FastifyServerOptions,
} from 'fastify';
import { resolveOptions, type LeaseholdOptions } from './leasehold-options.ts';
import { leasehold, runtimeOf } from './plugin.ts';
import type { ErrorStyle } from './errors/error-style.ts';
import { sendProblemIn } from './errors/send-problem.ts';
import { isUnder, mountsOf, styleFor } from './routes/module-mounts.ts';
import { routeNotFound } from './routes/route-not-found.ts';

/** Room for the headers other than the token. This is Node's default limit for all headers. */
const OTHER_HEADERS_BYTES = 16_384;

/**
 * Creates a standalone Fastify server with the Leasehold plugin. The server is not listening yet,
 * so the caller can add routes.
 */
export async function createServer(
  options: LeaseholdOptions,
  fastify: FastifyServerOptions = {},
): Promise<FastifyInstance> {
  const { logLevel, http, auth } = resolveOptions(options).settings;
  const sendUnrouted = (error: unknown, { url }: FastifyRequest, reply: FastifyReply): void =>
    sendProblemIn(styleOfPath(app, url, options.prefix), error, reply);
  const app: FastifyInstance = Fastify({
    logger: { level: logLevel },
    genReqId: () => randomUUID(),
    // Registering the tenants of a tenants file can take long. Each step has its own timeout.
    pluginTimeout: 0,
    requestTimeout: http.requestTimeoutMs,
    return503OnClosing: false,
    routerOptions: { maxParamLength: 512 },
    frameworkErrors: sendUnrouted,
    ...{ http: { maxHeaderSize: auth.maxTokenBytes + OTHER_HEADERS_BYTES } },
    ...fastify,
  });
  app.setNotFoundHandler((request, reply) =>
    sendUnrouted(routeNotFound(request.method), request, reply),
  );
  await app.register(leasehold, options);
  return app;
}

/** The style for a request that has reached no route, by the longest prefix of its path. */
function styleOfPath(app: FastifyInstance, url: string, pluginPrefix = ''): ErrorStyle {
  const { settings, modules } = runtimeOf(app);
  const isAt = (prefix: string): boolean => isUnder(url, pluginPrefix.replace(/\/$/, '') + prefix);
  if (isAt('/admin')) return {};
  const [mount] = mountsOf(settings, modules.all)
    .filter(({ prefix }) => isAt(prefix))
    .sort((a, b) => b.prefix.split('/').length - a.prefix.split('/').length);
  return mount?.style ?? styleFor(settings);
}
