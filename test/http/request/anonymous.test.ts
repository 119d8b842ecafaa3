import t from 'tap';
import { tenantRoutes } from '../../../src/index.ts';
import { eventually, startApp } from '../../support/app.ts';
import { gate } from '../../support/notes.ts';
import { anonymous, brief, startWithAuth, who } from '../../support/own-callers.ts';

let held = gate();
const pages = {
  name: 'pages',
  routes(app) {
    app.get('/private', who);
    app.get('/page', anonymous(), who);
    app.get('/login', anonymous('always'), who);
    app.get('/hold', anonymous(), async (request) => (await held.pass(), who(request)));
    app.get('/query', anonymous(), async (request) => {
      await request.em.execute('select 1');
      return who(request);
    });
    app.get('/transaction', anonymous(), (request) =>
      request.em.transactional(async (em) => {
        await em.execute('select 1');
        await held.pass();
        return who(request);
      }),
    );
  },
};
const leasehold = await startWithAuth(
  t,
  { tenantChoice: { header: 'x-tenant' } },
  { modules: [pages], registry: { maxCachedTenants: 8 } },
);
const { call, bearer, tenants, runtime } = leasehold;
const at = (tenant, more?) => ({ 'x-tenant': tenant, ...more });
await tenants.register({ id: 'acme', aliases: ['org_1'] });
await tenants.register({ id: 'globex' });

await t.test('a guest gets the chosen tenant, and has no subject or scopes', async (t) => {
  const { body, headers } = await call('/v1/page', at('org_1'));
  const guest = { issuer: '', scopes: [], claims: {}, admin: false, anonymous: true };
  t.strictSame(body, { tenant: 'acme', ...guest });
  t.equal(headers.vary, 'x-tenant', 'a shared cache keeps the tenants apart');
  t.equal(brief(await call('/v1/private', at('acme'))), '401 TOKEN_MISSING');
});

await t.test('a choice that is missing, malformed or unknown is refused', async (t) => {
  await tenants.register({ id: 'paused' });
  await tenants.change('paused', { status: 'suspended' });
  await tenants.register({ id: 'gone' });
  await tenants.remove('gone');
  for (const url of ['/v1/page', '/v1/login']) {
    t.match(await call(url), { status: 400, body: { detail: /the x-tenant header/ } });
    t.equal(brief(await call(url, await bearer('acme'))), '400 VALIDATION_FAILED');
    for (const forged of ['', 'acme, globex', "acme' or true --", '../admin', 'x'.repeat(129)]) {
      t.equal(brief(await call(url, at(forged))), '400 VALIDATION_FAILED', forged);
    }
    for (const unknown of ['nobody', 'ACME', 'gone', 'constructor']) {
      t.equal(brief(await call(url, at(unknown))), '404 NOT_FOUND', unknown);
    }
    t.equal(brief(await call(url, at('paused'))), '403 TENANT_SUSPENDED');
  }
});

await t.test("with true, credentials are checked and must be that tenant's", async (t) => {
  const page = async (headers) => call('/v1/page', at('acme', await headers));
  const { body } = await page(bearer('acme', { scope: 'read' }));
  t.match(body, { tenant: 'acme', subject: 'user-1', scopes: ['read'], anonymous: undefined });
  t.equal(brief(await page(bearer('globex'))), '403 FORBIDDEN');
  t.equal(brief(await page(bearer('acme', { exp: 1 }))), '401 TOKEN_INVALID');
  t.equal(brief(await page({ authorization: 'Bearer junk' })), '401 TOKEN_INVALID');
  const asAdmin = bearer(undefined, { scope: 'leasehold:admin' });
  t.equal(brief(await page(asAdmin)), '403 TENANT_CLAIM_INVALID');
  t.equal((await page({ authorization: 'Basic dTpw' })).body.anonymous, true, 'no token at all');
});

await t.test("with 'always', they are ignored", async (t) => {
  for (const headers of [bearer('acme'), bearer('globex'), { authorization: 'Bearer junk' }]) {
    const { body } = await call('/v1/login', at('acme', await headers));
    t.match(body, { tenant: 'acme', subject: undefined, anonymous: true });
  }
});

await t.test('guests and callers each have their own rate', async (t) => {
  const statuses = async (count, url, headers) => {
    const replies = [];
    for (let n = 0; n < count; n++) replies.push((await call(url, headers)).status);
    return replies;
  };
  // At these rates, a bucket holds one request and takes minutes to refill.
  await tenants.register({ id: 'slow', limits: { requestsPerSecond: 0.001 } });
  t.same(await statuses(3, '/v1/page', at('slow')), [200, 429, 429]);
  const signedIn = at('slow', await bearer('slow'));
  t.same(await statuses(1, '/v1/login', signedIn), [429], 'ignored credentials make a guest');
  t.same(await statuses(2, '/v1/page', signedIn), [200, 429]);

  await tenants.register({ id: 'open', limits: { anonymousRequestsPerSecond: 0.001 } });
  t.same(await statuses(2, '/v1/page', at('open')), [200, 429]);
  t.match(await call('/v1/page', at('open')), {
    headers: { 'retry-after': /^\d+$/ },
    body: { code: 'TENANT_BUSY', detail: /anonymous requests a second/ },
  });
  t.same(await statuses(3, '/v1/private', await bearer('open')), [200, 200, 200]);
  await tenants.change('open', { limits: { anonymousRequestsPerSecond: null } });
  t.same(await statuses(2, '/v1/page', at('open')), [200, 200]);
});

await t.test("guests take none of the callers' contexts or places in the queue", async (t) => {
  held = gate();
  await tenants.register({ id: 'tight', limits: { maxContexts: 1, maxWaiting: 1 } });
  const guests = Array.from({ length: 5 }, () => call('/v1/hold', at('tight')));
  await eventually(() => held.arrived === 1 && runtime.leases.stats.waiting === 1);
  const signedIn = at('tight', await bearer('tight'));
  const callers = [call('/v1/hold', signedIn), call('/v1/hold', signedIn)];
  await eventually(() => held.arrived === 2 && runtime.leases.stats.waiting === 2);
  held.open();
  const statusesOf = async (replies) => (await Promise.all(replies)).map(({ status }) => status);
  t.same(await statusesOf(callers), [200, 200]);
  t.same((await statusesOf(guests)).sort(), [200, 200, 429, 429, 429]);
});

await t.test("nor the callers' connections", async (t) => {
  held = gate();
  await tenants.register({ id: 'narrow', limits: { maxConnections: 1 } });
  const guests = Array.from({ length: 3 }, () => call('/v1/transaction', at('narrow')));
  await eventually(() => held.arrived === 1);
  t.equal(brief(await call('/v1/query', at('narrow', await bearer('narrow')))), '200 narrow');
  t.equal(held.arrived, 1);
  held.open();
  t.same((await Promise.all(guests)).map(brief), Array(3).fill('200 narrow'));
});

await t.test('made-up names neither flood the registry nor empty its cache', async (t) => {
  await call('/v1/page', at('acme'));
  const store = runtime.registry.tenants;
  const byName = store.byName.bind(store);
  let running = 0;
  let most = 0;
  t.capture(store, 'byName', (name) => {
    most = Math.max(most, ++running);
    return byName(name).finally(() => running--);
  });
  const flood = Array.from({ length: 40 }, (_, n) => call('/v1/page', at(`made-up-${n}`)));
  t.same(new Set((await Promise.all(flood)).map(brief)), new Set(['404 NOT_FOUND']));
  t.equal(most, 2);
  t.ok(runtime.leases.isCached('acme'));
});

await t.test('the API reference says that no token is needed', async (t) => {
  const { paths } = (await call('/openapi.json')).body;
  t.same(
    ['page', 'login', 'private'].map((name) => paths[`/v1/${name}`].get.security),
    [[{}, { bearer: [] }], [], undefined],
  );
});

await t.test('start-up stops for an anonymous route that could not keep its word', async (t) => {
  const start = (routes, config = {}) =>
    startApp(t, { like: leasehold, modules: [{ name: 'bad', routes }], ...config });
  const route =
    (options, ...defaults) =>
    async (app) => {
      for (const each of defaults) await app.register(tenantRoutes, each);
      app.get('/x', { config: { leasehold: options } }, who);
    };
  for (const [routes, message] of [
    [route({ anonymous: true, admin: true }), /admin cannot go with anonymous.*remove one/],
    [route({ anonymous: 'always', scopes: ['a'] }), /scopes cannot go with anonymous/],
    [route({ anonymous: true, public: true }), /anonymous cannot go with public/],
    [route({ anonymous: 'yes' }), /anonymous must be/],
    [route({ anonymus: true }), /did you mean "anonymous"/],
    [route({ anonymous: true }, { scopes: ['a'] }), /add scopes: \[\]/],
    [route({ anonymous: true }, { admin: true }), /add admin: false/],
    [route({ scopes: ['a'] }, { anonymous: true }), /add anonymous: false/],
    [route(undefined, { scopes: ['a'] }, { anonymous: true }), /scopes cannot go with anonymous/],
  ]) {
    await t.rejects(start(routes), { code: 'CONFIG_INVALID', message });
  }
  await t.rejects(start(route({ anonymous: true }), { auth: {} }), {
    message: /GET \/v1\/x is anonymous, so its tenant must come from auth.tenantChoice/,
  });
  await t.resolves(start(route({ anonymous: false, scopes: ['a'] }, { anonymous: true })));
});
