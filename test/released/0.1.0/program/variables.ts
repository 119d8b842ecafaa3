// Every environment variable of the configuration.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import {
  bodyOf,
  CA_FILE,
  client,
  eventually,
  has,
  ISSUER,
  newDatabase,
  newSecretKey,
  PUBLIC_KEY,
  query,
  refused,
  REPLICA_PORT,
  serveKeys,
  start,
  token,
  withNewLogin,
  withParts,
  writeFile,
} from './support.ts';

const url = await newDatabase();
const variables = {
  HOST: '127.0.0.1',
  PORT: '0',
  DATABASE_URL: url,
  LEASEHOLD_REQUEST_URL: await withNewLogin(url),
  LEASEHOLD_REPLICA_URL: withParts(url, { port: REPLICA_PORT }),
  LEASEHOLD_CONTROL_URL: await newDatabase(),
  LEASEHOLD_MAX_CONNECTIONS: '11',
  LEASEHOLD_PREPARED_STATEMENTS: 'false',
  LEASEHOLD_SECRET_KEY: `${newSecretKey()},${newSecretKey()}`,
  LEASEHOLD_CA: CA_FILE,
  LEASEHOLD_ALLOWED_HOSTS: '127.0.0.1,*.example.com',
  LEASEHOLD_ISSUER: ISSUER.issuer,
  LEASEHOLD_AUDIENCE: 'web,app',
  LEASEHOLD_AUDIENCE_CLAIM: 'azp',
  LEASEHOLD_TENANT_CLAIM: 'org',
  LEASEHOLD_ADMIN: 'true',
  LEASEHOLD_ADMIN_SCOPE: 'operate',
  LEASEHOLD_TENANT_HEADER: 'x-tenant',
  LEASEHOLD_MAX_CONTEXTS: '33',
  LEASEHOLD_MAX_WAITING: '66',
  LEASEHOLD_ACQUIRE_TIMEOUT_MS: '20000',
  LEASEHOLD_STATEMENT_TIMEOUT_MS: '19000',
  LEASEHOLD_SHUTDOWN_TIMEOUT_MS: '3000',
  LEASEHOLD_CORS_ORIGINS: 'https://a.example.com,https://b.example.com',
  LEASEHOLD_MODULES: 'leasehold/commerce/scoped,../program/greeting-module.ts',
  LEASEHOLD_TENANTS_FILE: writeFile('tenants.json', [{ id: 'acme', modules: ['greeting'] }]),
  LEASEHOLD_LOG_LEVEL: 'info',
};

for (const [name, value, alg] of [
  ['LEASEHOLD_JWT_SECRET', ISSUER.secret, 'HS256'],
  ['LEASEHOLD_PUBLIC_KEY', PUBLIC_KEY, 'ES256'],
  ['LEASEHOLD_JWKS_URL', `${await serveKeys()}/keys`, 'ES256'],
] as const) {
  test(`serve needs no file, and takes its keys from ${name}`, async () => {
    const { origin, stop } = await start('serve', { ...variables, [name]: value });
    const admin = client(origin, token({ azp: 'web', scope: 'operate' }, alg));
    const pool = await bodyOf(200, admin('GET', '/admin/pool'));
    has(pool, { contexts: { max: 33 }, servers: { main: { max: 11 } } });
    const remote = { id: 'remote', connectionString: withParts(url, { hostname: 'localhost' }) };
    await refused(400, 'VALIDATION_FAILED', admin('POST', '/admin/tenants', remote));
    const schemas = `select from pg_namespace where nspname = 'leasehold'`;
    assert.equal((await query(variables.LEASEHOLD_CONTROL_URL, schemas)).length, 1);

    const call = client(origin, token({ azp: 'app', org: ['globex', 'acme'] }, alg));
    const sent = { 'x-tenant': 'acme', origin: 'https://b.example.com' };
    await refused(403, 'FORBIDDEN', call('GET', '/v1/products', undefined, sent));
    const { body, headers } = await eventually(async () => {
      const reply = await call('GET', '/v1/session', undefined, sent);
      assert.equal(reply.status, 200, JSON.stringify(reply.body));
      return reply.body.replica ? reply : undefined;
    });
    const user = new URL(variables.LEASEHOLD_REQUEST_URL).username;
    has(body, { user, timeout: '19s', ssl: true });
    assert.equal(headers.get('access-control-allow-origin'), sent.origin);
    assert.equal(await stop(), 0);
  });
}
