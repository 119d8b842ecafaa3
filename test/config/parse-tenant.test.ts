import t from 'tap';
import { parseConnectionString } from '../../src/config/connection/connection-string.ts';
import { parseTenantInput, parseTenantPatch } from '../../src/config/parse-tenant.ts';
import { failureOf, pathsOf } from './helpers.ts';

const connectionString = 'postgres://u:p@h/d';

t.test('a tenant comes back as it was given, with no variable expanded', async (t) => {
  const tenant = {
    id: 'acme',
    name: ' ${HOME} 🙂',
    mode: 'database',
    server: 'main',
    aliases: ['org_9'],
    modules: ['notes'],
    limits: { maxWaiting: 0, requestsPerSecond: 0.5 },
  };
  t.strictSame(parseTenantInput(tenant), tenant);
});

t.test('mode is set only when storage implies it', async (t) => {
  t.strictSame(parseTenantInput({ id: 'a' }), { id: 'a' });
  t.equal(parseTenantInput({ id: 'a', schema: 's' }).mode, 'schema');
  t.equal(parseTenantInput({ id: 'a', database: 'd' }).mode, 'database');
  t.equal(parseTenantInput({ id: 'a', connectionString }).mode, 'database');
});

t.test('{id} reaches the address unchanged in every syntax', async (t) => {
  for (const template of [
    'postgres://{id}:p@h/db_{id}',
    'host=h user={id} password=p dbname=db_{id}',
    'Host=h;Username={id};Password=p;Database=db_{id}',
  ]) {
    const tenant = parseTenantInput({ id: 'eu:a.1', connectionString: template });
    t.has(parseConnectionString(tenant.connectionString, { trusted: false }), {
      user: 'eu:a.1',
      password: 'p',
      database: 'db_eu:a.1',
    });
  }
  t.throws(
    () => parseTenantInput({ id: 'a:1', connectionString: 'postgres://u@{id}.example/d' }),
    /must name a host/,
  );
});

t.test('a refusal names the field, once', async (t) => {
  for (const [fields, path] of [
    [{ id: undefined }, 'id'],
    [{ id: 7 }, 'id'],
    [{ id: '-a' }, 'id'],
    [{ id: 'a\n' }, 'id'],
    [{ id: 'a'.repeat(129) }, 'id'],
    [{ name: 'a\0' }, 'name'],
    [{ name: '\ud800' }, 'name'],
    [{ name: null }, 'name'],
    [{ mode: 'Database' }, 'mode'],
    [{ mode: 'shared', schema: 's' }, 'mode'],
    [{ mode: 'schema', connectionString }, 'mode'],
    [{ database: 'd', schema: 's' }, 'schema'],
    [{ database: 'd', connectionString }, 'database'],
    [{ database: 'é'.repeat(32) }, 'database'],
    [{ schema: 'pg_catalog' }, 'schema'],
    [{ aliases: ['b', 'A'] }, 'aliases[1]'],
    [{ aliases: [3] }, 'aliases[0]'],
    [{ limits: { maxContexts: 2 ** 31 } }, 'limits.maxContexts'],
    [{ limits: { maxContexts: '4' } }, 'limits.maxContexts'],
    [{ connectionString: 'host=/run/pg user=u' }, 'connectionString'],
    [{ constructor: 1 }, 'constructor'],
    [JSON.parse('{ "__proto__": {} }'), '__proto__'],
  ]) {
    const error = await failureOf(() => parseTenantInput({ id: 'a', ...fields }));
    t.same([error.code, ...pathsOf(error)], ['VALIDATION_FAILED', path], JSON.stringify(fields));
  }
  for (const body of [undefined, null, 'a', []])
    t.throws(() => parseTenantInput(body), /the body must be an object/);
});

t.test('a patch clears a limit with null, and cannot move a tenant', async (t) => {
  const patch = { status: 'suspended', limits: { maxContexts: null, logLevel: 'debug' } };
  t.strictSame(parseTenantPatch(patch), patch);
  t.strictSame(parseTenantPatch({ database: 'd' }), { database: 'd' });
  const error = await failureOf(() =>
    parseTenantPatch({ mode: 'schema', status: 'gone', limits: { maxContexts: 0 } }),
  );
  t.same(pathsOf(error), ['mode', 'status', 'limits.maxContexts']);
});

t.test("a patch's connection string follows the rules of a new tenant's", async (t) => {
  const patch = { connectionString: 'postgres://u@h/{id}' };
  t.strictSame(parseTenantPatch(patch, { id: 'a' }), { connectionString: 'postgres://u@h/a' });
  t.throws(() => parseTenantPatch(patch), /cannot contain \{id\}/);
  const socket = { connectionString: 'host=/run/pg user=u' };
  t.throws(() => parseTenantPatch(socket), /cannot name a socket/);
  t.strictSame(parseTenantPatch(socket, { trusted: true }), socket);
});
