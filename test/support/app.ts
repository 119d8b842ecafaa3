import { randomBytes } from 'node:crypto';
import { createServer } from '../../src/http/create-server.ts';
import { runtimeOf } from '../../src/http/plugin.ts';
import { createIssuer } from './issuer.ts';
import { testDatabase } from './postgres.ts';

export { eventually } from './eventually.ts';

export const MODES = ['shared', 'schema', 'database'];

/**
 * Starts Leasehold on a new database, and closes it when the test ends. `config` replaces top-level
 * settings, and `server` adds settings to the only server, `main`. Pass an earlier app as `like` to
 * start another instance of its deployment. `extend(app)` may add routes.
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

  /** Returns a client: `(method, url, body?, headers?)` resolves to `{ status, body, headers }`. */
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
    /** Registers a tenant, and returns a client with its token. */
    async register(id, fields = {}) {
      const { status, body } = await admin('POST', '/admin/tenants', { id, ...fields });
      if (status !== 201) throw new Error(`Registering ${id} gave ${status}: ${body.detail}`);
      return as(id);
    },
    /** Listens on loopback, and returns the origin. */
    listen: () => app.listen({ host: '127.0.0.1', port: 0 }),
  };
}
