import { randomBytes } from 'node:crypto';
import type { FastifyInstance, InjectOptions, LightMyRequestResponse } from 'fastify';
import { localIssuer, signLocalToken } from '../auth/local-issuer.ts';
import type { LeaseholdConfig } from '../config/config.ts';
import { parseTenantInput } from '../config/parse-tenant.ts';
import type { TenantInput } from '../config/tenant-input.ts';
import { withClient } from '../drafting/with-client.ts';
import { applyAdoption } from '../fleet/adoption/apply-adoption.ts';
import { registerTenant } from '../fleet/tenants/register-tenant.ts';
import { createServer } from '../http/create-server.ts';
import { runtimeOf } from '../http/plugin.ts';
import type { TenantScope } from '../http/route-types.ts';
import { clearInterval } from '../timers.ts';
import { deliverInjectedBodies, keepTicksRunning } from './despite-fake-timers.ts';
import type { TenantRecord } from '../registry/records.ts';
import { throwawayDatabase } from './throwaway-database.ts';
import { hasHeader, withChoice } from './with-choice.ts';

/**
 * The plugin's settings, except those that the test app supplies. `logLevel` defaults to `error`.
 *
 * ```ts
 * import type { TestAppOptions } from 'leasehold/testing';
 *
 * const options: TestAppOptions = {
 *   modules: ['./notes.ts'],
 *   databaseUrl: process.env.TEST_DATABASE_URL,
 *   pool: { maxContexts: 1 },
 * };
 * ```
 */
export interface TestAppOptions extends Omit<
  LeaseholdConfig,
  'servers' | 'secretKeys' | 'controlUrl' | 'controlPassword' | 'listen'
> {
  /**
   * A `postgres://` URL whose login may create databases and roles. The app creates its own
   * database on that server, and does not change the URL's database. Default: a temporary server is
   * started.
   */
  databaseUrl?: string | undefined;
  /**
   * Creates the tables that a module adopts, with some rows in their tenants table. It is SQL, or a
   * function that gets the URL of the app's empty database. The app then applies the isolation.
   */
  existingTables?: string | ((url: string) => unknown) | undefined;
}

/**
 * A registered tenant, and ways to act as it.
 *
 * ```ts
 * import type { TestTenant } from 'leasehold/testing';
 *
 * declare const acme: TestTenant;
 *
 * await acme.inject({ method: 'POST', url: '/v1/notes', body: { text: 'Hello' } });
 * const rows = await acme.lease(({ em }) => em.execute('select text from notes'));
 * ```
 */
export interface TestTenant {
  readonly id: string;
  /** What handlers read as `request.tenant.uid`. */
  readonly uid: string;
  /** A bearer token for this tenant, without scopes. */
  readonly token: string;
  /** As `guest`, with the token. A request with its own `authorization` is sent as it is. */
  inject(request: string | InjectOptions): Promise<LightMyRequestResponse>;
  /**
   * Fastify's `inject`, with no token. It chooses this tenant if `auth.tenantChoice` is a header, a
   * subdomain or a query parameter that the request does not set. Pass a cookie or a key to sign in.
   */
  guest(request: string | InjectOptions): Promise<LightMyRequestResponse>;
  /** Runs `work` on a lease for this tenant. */
  lease<T>(work: (scope: TenantScope) => Promise<T> | T): Promise<T>;
}

/**
 * A running Leasehold with a temporary database, as `createTestApp` returns it.
 *
 * ```ts
 * import type { TestApp } from 'leasehold/testing';
 *
 * async function listTenants(app: TestApp) {
 *   const authorization = `Bearer ${await app.token({ scope: 'leasehold:admin' })}`;
 *   return app.fastify.inject({ url: '/admin/tenants', headers: { authorization } });
 * }
 * ```
 */
export interface TestApp extends AsyncDisposable {
  /** You can add routes to it until the first request, and call `listen`. */
  readonly fastify: FastifyInstance;
  /** Registers a tenant, by its id or with the fields of a tenants file. */
  addTenant(tenant: string | TenantInput): Promise<TestTenant>;
  /** A token with these claims, such as `{ tenant_id: 'acme', scope: 'notes:write' }`. */
  token(claims: Record<string, unknown>): Promise<string>;
  /** Closes the app and removes its data. Calling it again does nothing. */
  close(): Promise<void>;
}

/**
 * Starts Leasehold with your modules, on a real PostgreSQL database that is removed by `close`.
 * It works with any test runner, or with none.
 *
 * ```ts
 * import { createTestApp } from 'leasehold/testing';
 *
 * const app = await createTestApp({ modules: ['./notes.ts'] });
 * try {
 *   const acme = await app.addTenant('acme');
 *   const reply = await acme.inject('/v1/notes');
 * } finally {
 *   await app.close();
 * }
 * ```
 */
export async function createTestApp(options: TestAppOptions = {}): Promise<TestApp> {
  const { databaseUrl, existingTables, ...config } = options;
  const signingKey = randomBytes(32).toString('base64');
  const ticks = keepTicksRunning();
  const database = await throwawayDatabase(databaseUrl).catch((error: unknown) => {
    clearInterval(ticks);
    throw error;
  });
  const cleanUp = (): Promise<void> => database.drop().finally(() => clearInterval(ticks));
  const start = async (): Promise<FastifyInstance> => {
    if (typeof existingTables === 'function') await existingTables(database.url);
    else if (existingTables)
      await withClient(database.url, (client) => client.query(existingTables));
    const server = await createServer({
      logLevel: 'error',
      warnUnflushed: true,
      ...config,
      secretKeys: [randomBytes(32).toString('base64')],
      servers: { main: { url: database.url } },
      auth: { ...config.auth, issuers: [...(config.auth?.issuers ?? []), localIssuer(signingKey)] },
    });
    const runtime = runtimeOf(server);
    if (!existingTables || !runtime.modules.adopts) return server;
    await applyAdoption(runtime, () => {}).catch(async (error: unknown) => {
      await server.close();
      throw error;
    });
    return server;
  };
  const fastify = await start().catch(async (error) => {
    await cleanUp();
    throw error;
  });
  deliverInjectedBodies(fastify);

  const token: TestApp['token'] = (claims) => signLocalToken(signingKey, claims);
  let closed: Promise<void> | undefined;
  function close(): Promise<void> {
    closed ??= fastify.close().finally(cleanUp);
    return closed;
  }
  return {
    fastify,
    token,
    close,
    [Symbol.asyncDispose]: close,
    async addTenant(tenant) {
      const trust = { trusted: true };
      const input = parseTenantInput(typeof tenant === 'string' ? { id: tenant } : tenant, trust);
      const record = await registerTenant(runtimeOf(fastify), input, trust);
      return testTenant(fastify, record, await token({ tenant_id: record.id }));
    },
  };
}

function testTenant(
  fastify: FastifyInstance,
  { id, key }: TenantRecord,
  token: string,
): TestTenant {
  const { schemes, tenantChoice } = runtimeOf(fastify).settings.auth;
  const guest: TestTenant['guest'] = (request) =>
    fastify.inject(withChoice(optionsOf(request), id, tenantChoice));
  return {
    id,
    uid: key,
    token,
    guest,
    inject(request) {
      const options = optionsOf(request);
      if (hasHeader(options, 'authorization')) return fastify.inject(options);
      const headers = { ...options.headers, authorization: `${schemes[0]} ${token}` };
      return guest({ ...options, headers });
    },
    lease: (work) => fastify.leasehold.withTenant(id, work),
  };
}

const optionsOf = (request: string | InjectOptions): InjectOptions =>
  typeof request === 'string' ? { url: request } : request;
