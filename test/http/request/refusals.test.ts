import t from 'tap';
import { startApp } from '../../support/app.ts';
import { createIssuer } from '../../support/issuer.ts';
import { Item, shelves } from '../../support/shelves.ts';

const leasehold = await startApp(t, {
  modules: [shelves],
  logLevel: 'info',
  http: { bodyLimitBytes: 10_000, cors: { origin: ['https://app.test'] } },
  extend(app) {
    const route = (url, options, handler) =>
      app.get(url, { config: { leasehold: options } }, handler);
    route('/mine', {}, async ({ auth, tenant, em }) => [
      auth.subject,
      tenant.id,
      await em.count(Item),
    ]);
    route('/scoped', { scopes: ['read', 'write'] }, () => 'in');
    route('/open', { public: true }, () => 'in');
    route('/throws', {}, () => Promise.reject(new Error('the host decides')));
    app.get('/plain', (request) => request.em);
  },
});
const { app, admin, issuer, withToken, runtime, logs } = leasehold;
const acme = await leasehold.register('acme', { name: 'Acme', aliases: ['org_1'] });
const other = await leasehold.register('other');
await leasehold.register('paused');
await admin('PATCH', '/admin/tenants/paused', { status: 'suspended' });

await t.test('a bad token or tenant gets its code, and takes no lease', async (t) => {
  const used = [];
  runtime.leases.on('lease', (tenant) => used.push(tenant));
  const forger = await createIssuer();
  const cases = [
    ['', 401, 'TOKEN_MISSING'],
    ['nonsense', 401, 'TOKEN_INVALID'],
    [forger.token('acme'), 401, 'TOKEN_INVALID'],
    [issuer.token('acme', { exp: 1 }), 401, 'TOKEN_INVALID'],
    [issuer.token('acme', { aud: 'else' }), 401, 'TOKEN_INVALID'],
    [issuer.token(undefined), 403, 'TENANT_CLAIM_INVALID'],
    [issuer.token(''), 403, 'TENANT_CLAIM_INVALID'],
    [issuer.token(true), 403, 'TENANT_CLAIM_INVALID'],
    [issuer.token("acme'\0"), 403, 'TENANT_CLAIM_INVALID'],
    [issuer.token('nobody'), 403, 'TENANT_UNKNOWN'],
    [issuer.token('ACME'), 403, 'TENANT_UNKNOWN'],
    [issuer.token('paused'), 403, 'TENANT_SUSPENDED'],
  ];
  for (const [token, status, code] of cases) {
    const reply = await withToken(token)('GET', '/v1/items');
    t.match(reply, { status, body: { status, code, title: String, detail: String } }, code);
    t.match(reply.headers['content-type'], 'application/problem+json');
  }
  t.match(await acme('GET', '/admin/tenants'), { status: 403, body: { code: 'FORBIDDEN' } });
  t.match(await acme('DELETE', '/admin/tenants/other'), { status: 403 });
  t.equal((await app.inject('/admin/pool')).headers['www-authenticate'], 'Bearer');
  t.same(used, []);
});

await t.test('only the token says who the tenant is', async (t) => {
  const { key } = await runtime.registry.tenants.byName('other');
  const headers = { 'x-tenant-id': 'other', tenant: 'other' };
  await acme('POST', '/v1/items?tenant=other', { sku: 'a', tenantId: 'other' }, headers);
  const forged = await acme('POST', '/v1/items', { sku: 'b', tenant_id: key });
  t.equal((await acme('GET', `/v1/items/${forged.body.id}`)).body.sku, 'b');
  t.same((await other('GET', '/v1/items')).body, []);
  t.same((await leasehold.as('org_1')('GET', '/v1/tenant')).body, {
    id: 'acme',
    name: 'Acme',
    mode: 'shared',
  });
});

await t.test('input that PostgreSQL cannot store is refused by field', async (t) => {
  const json = { 'content-type': 'application/json' };
  const post = async (text, headers = json) =>
    (await acme('POST', '/v1/items', text, headers)).body;
  t.match(await post('{"sku":"a\\u0000"}'), { status: 400, detail: /body\/sku .*NUL/ });
  t.match(await post('{"note":["\\ud800"]}'), { status: 400, detail: /body\/note\/0 .*surrogate/ });
  t.match(await post('{"file":{},"fields":[],"sku":"\\u0000"}'), { status: 400, detail: /NUL/ });
  t.match(await post('{"n":1e999}'), { status: 400, detail: /body\/n / });
  t.match(await post('['.repeat(4000) + ']'.repeat(4000)), { status: 400, detail: /32 levels/ });
  t.match(await post('{"sku":'), { status: 400, code: 'VALIDATION_FAILED' });
  t.match(await post(`"${'x'.repeat(10_000)}"`), { status: 413, detail: /10000 bytes/ });
  t.match(await post('<x/>', { 'content-type': 'text/xml' }), { status: 415 });
  t.match((await acme('GET', '/v1/items/%00')).body, { status: 400, detail: /params\/id/ });
  t.match((await acme('GET', '/v1/items/%E0%A4')).body, { status: 400 });
  t.match((await acme('GET', '/v1/items/no-uuid')).body, { status: 400 });
});

await t.test("the database's refusals become codes, without SQL or values", async (t) => {
  const { body: item } = await acme('POST', '/v1/items', { sku: 'secret-sku' });
  const again = await acme('POST', '/v1/items', { sku: 'secret-sku' });
  t.match(again.body, { status: 409, code: 'CONFLICT', detail: /sku/ });
  t.notMatch(again.body.detail, /secret|insert/);
  t.match((await other('GET', `/v1/items/${item.id}`)).body, { code: 'NOT_FOUND' });
  t.match((await other('POST', '/v1/items', { sku: 'x', shelf: item.id })).body, {
    code: 'NOT_FOUND',
  });
  t.match((await acme('GET', '/v1/nothing')).body, { code: 'NOT_FOUND' });
});

await t.test("the application's own routes choose what they need", async (t) => {
  t.same((await other('GET', '/mine')).body, ['user-1', 'other', 0]);
  t.equal((await app.inject('/mine')).json().code, 'TOKEN_MISSING');
  t.equal((await app.inject('/open')).body, 'in');
  t.match((await leasehold.as('acme', { scope: 'read' })('GET', '/scoped')).body, {
    status: 403,
    detail: /write/,
  });
  t.equal((await leasehold.as('acme', { scope: 'read write' })('GET', '/scoped')).body, 'in');
  t.equal((await acme('GET', '/throws')).body.message, 'the host decides');
  t.match((await acme('GET', '/plain')).body.message, /config: \{ leasehold/);
});

await t.test('health, the API reference and preflights need no token', async (t) => {
  for (const url of ['/healthz', '/readyz', '/docs', '/openapi.json']) {
    t.equal((await app.inject(url)).statusCode, 200, url);
  }
  const preflight = (origin) =>
    app.inject({
      method: 'OPTIONS',
      url: '/v1/items',
      headers: { origin, 'access-control-request-method': 'PATCH' },
    });
  t.equal(
    (await preflight('https://app.test')).headers['access-control-allow-origin'],
    'https://app.test',
  );
  t.notOk((await preflight('https://else.test')).headers['access-control-allow-origin']);
});

await t.test('logs carry the request id and the tenant, at its own level', async (t) => {
  await admin('PATCH', '/admin/tenants/other', { limits: { logLevel: 'error' } });
  logs.length = 0;
  await acme('GET', '/v1/items');
  await other('GET', '/v1/items');
  t.match(
    logs.filter((line) => line.tenant),
    [{ tenant: 'acme', reqId: /-/, msg: 'request completed' }],
  );
  t.notOk(logs.some((line) => line.tenant === 'other'));
});

await t.test('a tenant past its rate gets 429 and a time to return', async (t) => {
  await admin('PATCH', '/admin/tenants/other', { limits: { requestsPerSecond: 1 } });
  const replies = await Promise.all([1, 2, 3].map(() => other('GET', '/v1/tenant')));
  t.match(
    replies.find(({ status }) => status !== 200),
    { status: 429, body: { code: 'TENANT_BUSY' }, headers: { 'retry-after': '1' } },
  );
  t.equal((await acme('GET', '/v1/tenant')).status, 200);
});
