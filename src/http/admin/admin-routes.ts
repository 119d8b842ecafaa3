import { unescape } from 'node:querystring';
import type { FastifyInstance } from 'fastify';
import Type from 'typebox';
import { mayHoldPassword } from '../../config/connection/holds-password.ts';
import type { Runtime } from '../../runtime.ts';
import { tenantRoutes } from '../request/request-path.ts';
import { addArchiveRoutes } from './archive-routes.ts';
import { addFleetRoutes } from './fleet-routes.ts';
import { addTenantRoutes } from './tenant-routes.ts';

const counts = (...names: string[]) =>
  Type.Object(Object.fromEntries(names.map((name) => [name, Type.Integer()])));

const poolSchema = Type.Object({
  contexts: counts('max', 'size', 'leased', 'waiting', 'created'),
  servers: Type.Record(
    Type.String(),
    counts('max', 'open', 'idle', 'waiting', 'opened', 'evicted'),
  ),
});

/** Fastify logs each request's URL, and a connection string may have been pasted into it. */
function keepPasswordsOutOfLog(app: FastifyInstance): void {
  const usual = app.childLoggerFactory;
  app.setChildLoggerFactory(function (logger, bindings, options, raw) {
    const { url = '' } = raw;
    const secret = [url, ...url.split(/[/?&=]/).map((part) => unescape(part))].some(
      mayHoldPassword,
    );
    const hiding = secret
      ? { ...options, redact: ['req.url', 'req.headers.authorization'] }
      : options;
    return usual.call(this, logger, bindings, hiding, raw);
  });
}

/** Everything under `/admin`. All of it needs the admin scope. */
export async function adminRoutes(app: FastifyInstance, runtime: Runtime): Promise<void> {
  keepPasswordsOutOfLog(app);
  await app.register(tenantRoutes, { admin: true });
  addTenantRoutes(app, runtime);
  addFleetRoutes(app, runtime);
  await app.register(async (scope) => addArchiveRoutes(scope, runtime));
  app.get(
    '/pool',
    {
      schema: {
        summary: "This instance's contexts and connections",
        tags: ['admin'],
        response: { 200: poolSchema },
      },
    },
    () => ({ contexts: runtime.leases.stats, servers: runtime.servers.stats }),
  );
}
