// Every setting of the plugin.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { test } from 'node:test';
import type { LeaseholdConfig } from 'leasehold';
import {
  basicOptions,
  bodyOf,
  CA_FILE,
  client,
  eventually,
  folder,
  has,
  ISSUER,
  JWKS,
  newDatabase,
  newSecretKey,
  PUBLIC_KEY,
  query,
  refused,
  REPLICA_PORT,
  serveKeys,
  startPlugin,
  token,
  withNewLogin,
  withParts,
  writeFile,
} from './support.ts';

const [url, controlUrl, tenantUrl] = [
  await newDatabase(),
  await newDatabase(),
  await newDatabase(),
];
const requestUrl = await withNewLogin(url);
const keysOrigin = await serveKeys();

const withoutPassword = (url: string) => withParts(url, { password: '' });
const asked = new Set<string>();
/** A password function that notes that it was asked, and for which login. */
function passwordOf(url: string, setting: string): LeaseholdConfig['controlPassword'] {
  return async ({ host, port, database, user }) => {
    assert.ok(host && port && database && user);
    asked.add(setting);
    return new URL(url).password;
  };
}

const config: LeaseholdConfig = {
  listen: { host: '127.0.0.1', port: 0 },
  secretKeys: [newSecretKey(), newSecretKey()],
  controlUrl: withoutPassword(controlUrl),
  controlPassword: passwordOf(controlUrl, 'controlPassword'),
  servers: {
    eu: {
      url: withoutPassword(url),
      password: passwordOf(url, 'password'),
      requestUrl: withoutPassword(requestUrl),
      requestPassword: passwordOf(requestUrl, 'requestPassword'),
      replicas: [withParts(url, { port: REPLICA_PORT })],
      ca: CA_FILE,
      maxConnections: 12,
      preparedStatements: false,
    },
  },
  connections: {
    connectTimeoutMs: 20_000,
    idleTimeoutMs: 30_000,
    maxLifetimeMs: 600_000,
    checkAfterIdleMs: 1000,
    maxStatements: 64,
    maxPerHost: 5,
    maxReplicaLagMs: 10_000,
    allowedHosts: ['127.0.0.1'],
    ca: fs.readFileSync(CA_FILE, 'utf8'),
    password: passwordOf(tenantUrl, 'connections.password'),
  },
  auth: {
    adminScope: 'operate',
    maxTokenBytes: 2048,
    maxCachedTokens: 100,
    clockToleranceMs: 120_000,
    keysMaxAgeMs: 60_000,
    keysCooldownMs: 1000,
    keysTimeoutMs: 20_000,
    issuers: [
      { ...ISSUER, algorithms: ['HS256'], adminFromTenantRoles: true, scopeClaims: ['groups'] },
      { issuer: 'pem', audience: ['app'], audienceClaim: 'azp', publicKey: PUBLIC_KEY },
      { issuer: 'inline', audience: false, jwks: JWKS, tenantClaim: ['org', 'id'] },
      { issuer: 'fetched', audience: 'api', jwksUrl: `${keysOrigin}/keys`, allowHttp: true },
      { issuer: 'down', audience: 'api', jwksUrl: `${keysOrigin}/down` },
      {
        issuer: `${keysOrigin}/`,
        audience: 'api',
        discoveryUrl: `${keysOrigin}/discovery`,
        tenants: ['acme'],
        tenantClaim: false,
      },
    ],
  },
  pool: { maxContexts: 40, maxWaiting: 80, acquireTimeoutMs: 20_000, leakWarningMs: 25_000 },
  limits: {
    maxContexts: 10,
    maxConnections: 4,
    maxWaiting: 20,
    statementTimeoutMs: 17_000,
    requestsPerSecond: 5000,
    logLevel: 'error',
  },
  registry: { maxCachedTenants: 100, maxStaleMs: 60_000 },
  http: {
    bodyLimitBytes: 4096,
    maxJsonDepth: 4,
    requestTimeoutMs: 50_000,
    cors: {
      origin: ['https://app.example.com'],
      methods: ['GET'],
      allowedHeaders: ['authorization'],
      exposedHeaders: ['retry-after'],
      credentials: true,
      maxAge: 600,
    },
  },
  configurations: { report: { readOnly: true, replica: false, statementTimeoutMs: 23_000 } },
  logLevel: 'warn',
  slowQueryMs: 5000,
  shutdownTimeoutMs: 2000,
  baseDir: folder,
  modules: ['../program/greeting-module.ts'],
  tenantsFile: writeFile('tenants.json', [{ id: 'acme', modules: ['greeting'] }]),
};

const { app, origin, as } = await startPlugin(config);
const admin = client(origin, token({ tenant_id: 'acme', groups: ['operate'] }));

test('the settings of servers and connections take effect', async () => {
  const pool = await bodyOf(200, admin('GET', '/admin/pool'));
  has(pool, { contexts: { max: 40 }, servers: { eu: { max: 12 } } });
  const session = await eventually(async () => {
    const session = await bodyOf(200, as('acme')('GET', '/v1/session'));
    return session.replica && session;
  });
  has(session, { user: new URL(requestUrl).username, timeout: '17s', ssl: true });
  const sql = `select pg_is_in_recovery() as replica, current_setting('statement_timeout') as timeout`;
  const report = await app.leasehold.withTenant('acme', ({ em }) => em.execute(sql), {
    configuration: 'report',
  });
  has(report, [{ replica: false, timeout: '23s' }]);

  const register = (connectionString: string) =>
    admin('POST', '/admin/tenants', { id: 'remote', connectionString });
  await refused(
    400,
    'VALIDATION_FAILED',
    register(withParts(tenantUrl, { hostname: 'localhost' })),
  );
  await bodyOf(201, register(withoutPassword(tenantUrl)));
  assert.deepEqual(
    asked,
    new Set(['controlPassword', 'password', 'requestPassword', 'connections.password']),
  );
  const schemas = `select from pg_namespace where nspname = 'leasehold'`;
  assert.equal((await query(controlUrl, schemas)).length, 1, 'the registry is at controlUrl');
});

test('the settings of tokens take effect', async () => {
  const ask = (claims: object) => client(origin, token(claims, 'ES256'))('GET', '/v1/tenant');
  for (const claims of [
    { iss: 'pem', azp: 'app', tenant_id: 'acme' },
    { iss: 'inline', aud: 'any', org: { id: 'acme' } },
    { iss: 'fetched', tenant_id: 'acme', nbf: Math.floor(Date.now() / 1000) + 100 },
    { iss: `${keysOrigin}/` },
  ]) {
    has(await bodyOf(200, ask(claims)), { id: 'acme' });
  }
  await refused(503, 'KEYS_UNAVAILABLE', ask({ iss: 'down', tenant_id: 'acme' }));
  const long = as('acme', { padding: 'x'.repeat(2048) });
  await refused(401, 'TOKEN_INVALID', long('GET', '/v1/tenant'));
});

test('the settings of HTTP take effect', async () => {
  const patch = (body: object) => admin('PATCH', '/admin/tenants/acme', body);
  await refused(413, 'PAYLOAD_TOO_LARGE', patch({ name: 'x'.repeat(4096) }));
  const { headers } = await client(origin)('OPTIONS', '/v1/tenant', undefined, {
    origin: 'https://app.example.com',
    'access-control-request-method': 'GET',
  });
  has(Object.fromEntries(headers), {
    'access-control-allow-origin': 'https://app.example.com',
    'access-control-allow-methods': 'GET',
    'access-control-allow-headers': 'authorization',
    'access-control-expose-headers': 'retry-after',
    'access-control-allow-credentials': 'true',
    'access-control-max-age': '600',
  });
});

test('a request can choose its tenant in each way', async () => {
  const options = await basicOptions();
  const tenants = [{ id: 'acme', aliases: ['org_1'] }, { id: 'globex' }];
  const tenantsFile = `${folder}/${writeFile('two.json', tenants)}`;
  const choices: NonNullable<LeaseholdConfig['auth']>['tenantChoice'][] = [
    { header: 'x-tenant' },
    { subdomainOf: 'example.com' },
    { param: 'shop' },
    { query: 'for' },
    {
      resolve: ({ headers, hostname, params, query }) => {
        has([hostname, params, query], ['acme.example.com', { shop: 'acme' }, { for: 'acme' }]);
        return String(headers['x-tenant']);
      },
    },
  ];
  for (const choice of choices) {
    const auth = { issuers: [ISSUER], tenantChoice: { ...choice, matchAliases: true } };
    const { app } = await startPlugin({ ...options, auth, tenantsFile }, (app) =>
      app.get('/:shop/id', { config: { leasehold: {} } }, ({ tenant }) => tenant.id),
    );
    const authorization = `Bearer ${token({ tenant_id: ['globex', 'org_1'] })}`;
    const headers = { authorization, host: 'acme.example.com', 'x-tenant': 'acme' };
    assert.equal((await app.inject({ url: '/acme/id?for=acme', headers })).body, 'acme');
    await app.close();
  }
});

test('a full pool refuses more work', async () => {
  const pool = { maxContexts: 1, maxWaiting: 10, acquireTimeoutMs: 1000 };
  const { app, admin, as } = await startPlugin({ ...(await basicOptions()), pool });
  for (const id of ['acme', 'globex']) await bodyOf(201, admin('POST', '/admin/tenants', { id }));
  await app.leasehold.withTenant('acme', () =>
    refused(503, 'POOL_EXHAUSTED', as('globex')('GET', '/v1/tenant')),
  );
});
