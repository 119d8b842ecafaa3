import t from 'tap';
import { createIssuer } from '../support/issuer.ts';
import { request, setUp } from './setup.ts';

const { config, token, adminToken } = await createIssuer();
const both = await token(['acme', 'globex']);
const acme = { id: 'acme', aliases: ['org_A'] };
const globex = { id: 'globex', aliases: [] };
const header = (value) => ({ headers: { 'x-tenant': value } });

t.test('a bad tenant claim is refused with its name and fault', async (t) => {
  const { tenantOf } = setUp({ issuers: [config] });
  for (const [fault, values] of [
    ['is missing', [undefined]],
    ['is empty', ['', [], {}, ['']]],
    ['must be a string', [null, 7, true, ['acme', 7], [['acme']], { id: 'acme' }]],
    ['is not a valid tenant id', [' acme', 'acme\n', 'a\0', '-a', 'a'.repeat(129)]],
  ]) {
    for (const value of values) {
      const expected = { code: 'TENANT_CLAIM_INVALID', message: `"tenant_id" claim ${fault}` };
      await t.rejects(tenantOf(token(value)), expected, JSON.stringify(value));
    }
  }
});

t.test('an admin token opens no tenant', async (t) => {
  const { auth, callerOf, tenantOf } = setUp({
    issuers: [config],
    tenantChoice: { header: 'x-tenant' },
  });
  await t.rejects(tenantOf(adminToken(), header('acme')), { code: 'TENANT_CLAIM_INVALID' });
  t.equal(auth.permits(await callerOf(adminToken()), acme), false);
});

t.test('with no tenantChoice, the request has no say', async (t) => {
  const { tenantOf } = setUp({ issuers: [config] });
  t.equal(await tenantOf(token('acme'), header('globex')), 'acme');
  t.equal(await tenantOf(token(['acme', 'acme'])), 'acme');
  await t.rejects(tenantOf(both, header('acme')), { message: /several tenants.*tenantChoice/ });
});

t.test('a list of keys reaches into a claim whose name has dots', async (t) => {
  const { tenantOf } = setUp({ issuers: [{ ...config, tenantClaim: ['https://a.test/o', 'id'] }] });
  t.equal(await tenantOf(token(undefined, { 'https://a.test/o': { id: 'acme' } })), 'acme');
});

for (const [source, tenantChoice, choosing] of [
  ['a header', { header: 'X-Tenant' }, header],
  ['a subdomain', { subdomainOf: 'App.test' }, (id) => ({ hostname: `${id}.app.TEST` })],
  ['a path parameter', { param: 'org' }, (org) => ({ params: { org } })],
  ['a query parameter', { query: 'org' }, (org) => ({ query: { org } })],
  ['a function', { resolve: ({ headers }) => headers['x-tenant'] }, header],
  ['an async function', { resolve: async ({ headers }) => headers['x-tenant'] }, header],
]) {
  t.test(`a choice from ${source} is checked against the token`, async (t) => {
    const { auth, callerOf, tenantOf } = setUp({ issuers: [config], tenantChoice });
    const chosen = auth.chooseTenant(await callerOf(both), request(choosing('globex')));
    t.equal(chosen instanceof Promise, source === 'an async function');
    t.equal(await chosen, 'globex');
    t.equal(await tenantOf(both, choosing('acme')), 'acme');
    t.equal(await tenantOf(token('acme')), 'acme');
    await t.rejects(tenantOf(both), { code: 'TENANT_CLAIM_INVALID', message: /Choose one with/ });
    await t.rejects(tenantOf(both, choosing('initech')), { code: 'FORBIDDEN' });
    await t.rejects(tenantOf(token('acme'), choosing('globex')), { code: 'FORBIDDEN' });
    await t.rejects(tenantOf(both, choosing(['acme', 'globex'])), { code: 'VALIDATION_FAILED' });
  });
}

t.test('a host that only resembles the domain makes no choice', async (t) => {
  const { tenantOf } = setUp({ issuers: [config], tenantChoice: { subdomainOf: 'app.test' } });
  for (const hostname of ['app.test', 'acmeapp.test', 'acme.app.test.other.test']) {
    await t.rejects(tenantOf(both, { hostname }), { code: 'TENANT_CLAIM_INVALID' });
  }
});

t.test('with matchAliases, permits checks the choice', async (t) => {
  const tenantChoice = { header: 'x-tenant', matchAliases: true };
  const { auth, callerOf } = setUp({ issuers: [config], tenantChoice });
  const caller = await callerOf(token('org_A'));
  t.equal(auth.chooseTenant(caller, request(header('acme'))), 'acme');
  t.equal(auth.permits(caller, acme), true);
  t.equal(auth.permits(caller, globex), false);
});

t.test('a tied issuer signs only for its tenants, under any of their names', async (t) => {
  for (const tenants of [['acme'], ['org_A']]) {
    const { auth, callerOf } = setUp({ issuers: [{ ...config, admin: false, tenants }] });
    t.equal(auth.permits(await callerOf(token('acme')), acme), true);
    t.equal(auth.permits(await callerOf(token('org_A')), acme), true);
    t.equal(auth.permits(await callerOf(both), globex), false);
  }
});

t.test('a tied issuer can do without a tenant claim', async (t) => {
  const issuers = [{ ...config, admin: false, tenants: ['acme'], tenantClaim: false }];
  const { tenantOf } = setUp({ issuers });
  t.equal(await tenantOf(token(undefined)), 'acme');
  t.equal(await tenantOf(token('globex')), 'acme');
});
