import { randomBytes } from 'node:crypto';
import { createServer } from '../../src/http/create-server.ts';
import { runtimeOf } from '../../src/http/plugin.ts';
import { createIssuer } from './issuer.ts';
import { testDatabase } from './postgres.ts';

export { eventually } from './eventually.ts';

export const MODES = ['shared', 'schema', 'database'];

/**
 * Leasehold on a database of its own, closed with the test. `config` replaces top-level settings,
 * and `server` adds to the one server, `main`. `like` is an earlier app whose deployment this one
 * joins as another instance. `extend(app)` may add routes.
 */
export async function startApp(t, { like, db, server, extend, ...config } = {}) {
  db ??= like?.db ?? (await testDatabase(t));
  const issuer = like?.issuer ?? (await createIssuer());
  config = {
    secretKeys: [randomBytes(32).toString('base64')],
    servers: { main: { url: db.url, ...server } },
    auth: { issuers: [issuer.config] },
    ...like?.config,
    ...config,
  };
  const logs = [];
  const stream = { write: (line) => logs.push(JSON.parse(line)) };
  const app = await createServer(config, { logger: { level: config.logLevel ?? 'warn', stream } });
  t.teardown(() => app.close());
  await extend?.(app);
  await app.ready();

  /** `(method, url, body?, headers?)`, giving `{ status, body, headers }`. */
  const withToken = (token) => async (method, url, payload?, more?) => {
    const headers = { authorization: `Bearer ${await token}`, ...more };
    const reply = await app.inject({ method, url, payload, headers });
    const body = /json/.test(reply.headers['content-type']) ? reply.json() : reply.body;
    return { status: reply.statusCode, body, headers: reply.headers };
  };
  const admin = withToken(issuer.adminToken());
  const as = (tenant, claims?) => withToken(issuer.token(tenant, claims));
  return {
    ...{ app, db, issuer, config, logs, admin, as, withToken, runtime: runtimeOf(app) },
    withTenant: app.leasehold.withTenant,
    /** Registers a tenant, and gives a client with its token. */
    async register(id, fields = {}) {
      const { status, body } = await admin('POST', '/admin/tenants', { id, ...fields });
      if (status !== 201) throw new Error(`Registering ${id} gave ${status}: ${body.detail}`);
      return as(id);
    },
    /** Listens on loopback, and gives the origin. */
    listen: () => app.listen({ host: '127.0.0.1', port: 0 }),
  };
}
