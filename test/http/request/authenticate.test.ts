import { inspect } from 'node:util';
import t from 'tap';
import { LeaseholdError } from '../../../src/index.ts';
import { eventually, startApp } from '../../support/app.ts';
import { gate } from '../../support/notes.ts';
import { anonymous, brief, callerOf, startWithAuth, who } from '../../support/own-callers.ts';

/** What `authenticate` does. Each test sets it. */
let answer;
let handled = 0;
const counted = (request) => (handled++, who(request));
const pages = {
  name: 'pages',
  routes(app) {
    app.get('/private', counted);
    app.post('/private', counted);
    app.get('/page', anonymous(), counted);
    app.get('/login', anonymous('always'), counted);
    app.get('/public', { config: { leasehold: { public: true } } }, () => 'open');
    app.get('/scoped', { config: { leasehold: { scopes: ['write'] } } }, counted);
    app.get('/operators', { config: { leasehold: { admin: true } } }, () => 'secret');
  },
};
const leasehold = await startWithAuth(
  t,
  {
    tenantChoice: { header: 'x-tenant' },
    authenticate: (request, chosen) => answer(request, chosen),
  },
  {
    modules: [pages],
    pool: { maxContexts: 1 },
    extend: (app) => app.get('/own', { config: { leasehold: {} } }, counted),
  },
);
const { call, bearer, tenants, logs } = leasehold;
const at = (tenant, more?) => ({ 'x-tenant': tenant, ...more });
await tenants.register({ id: 'acme', aliases: ['org_1'] });
await tenants.register({ id: 'globex' });

await t.test('its answer is the caller, and wins over a token', async (t) => {
  const claims = { role: { name: 'editor' } };
  answer = () => ({ tenant: 'org_1', subject: 'ann', scopes: ['write'], claims });
  t.strictSame((await call('/v1/scoped', await bearer('globex'))).body, {
    ...{ tenant: 'acme', subject: 'ann', issuer: 'application' },
    ...{ scopes: ['write'], claims, admin: false },
  });
  t.notOk(Object.isFrozen(claims) || Object.isFrozen(claims.role), 'its objects are left alone');
  answer = async () => ({ tenant: 'acme', subject: null, scopes: null, claims: null, more: 1 });
  t.equal(brief(await call('/own')), '200 acme');
  t.equal(brief(await call('/v1/scoped')), '403 FORBIDDEN');
});

await t.test('a falsy answer leaves the request to the token', async (t) => {
  for (const falsy of [undefined, null, false, '', 0]) {
    answer = () => falsy;
    t.equal(brief(await call('/v1/private', await bearer('globex'))), '200 globex');
    t.equal(brief(await call('/v1/private', at('acme'))), '401 TOKEN_MISSING');
    t.match((await call('/v1/page', at('acme'))).body, { tenant: 'acme', anonymous: true });
  }
});

await t.test('it runs before the body and the lease, and may take a lease itself', async (t) => {
  answer = (request, chosen) =>
    request.server.leasehold.withTenant(chosen, async ({ em, tenant }) => {
      const [{ subject }] = await em.execute(`select 'from the table' as subject`);
      return { tenant: tenant.id, subject, claims: { hadBody: request.body !== undefined } };
    });
  t.match((await call('/v1/private', at('acme'), { a: 1 })).body, {
    subject: 'from the table',
    claims: { hadBody: false },
  });
  t.equal(brief(await call('/v1/page', at('nobody'))), '404 NOT_FOUND');
});

await t.test('its tenant is checked as that of a token is', async (t) => {
  answer = () => ({ tenant: 'acme' });
  for (const url of ['/v1/private', '/v1/page', '/own']) {
    t.equal(brief(await call(url, at('acme'))), '200 acme');
    t.equal(brief(await call(url, at('globex'))), '403 FORBIDDEN');
    t.equal(brief(await call(url, at('globex', await bearer('globex')))), '403 FORBIDDEN');
  }
  t.equal(brief(await call('/v1/private', at('nobody'))), '403 FORBIDDEN');
  t.equal(brief(await call('/v1/private', at('org_1'))), '200 acme', 'an alias is the same tenant');
  answer = () => ({ tenant: 'nobody' });
  t.equal(brief(await call('/v1/private', at('acme'))), '403 FORBIDDEN');
  t.equal(brief(await call('/v1/private')), '403 TENANT_UNKNOWN');

  const tenantChoice = { header: 'x-tenant', matchAliases: true };
  const auth = { tenantChoice, authenticate: () => ({ tenant: 'org_1' }) };
  const byAlias = callerOf((await startApp(t, { like: leasehold, auth })).app);
  for (const url of ['/v1/private', '/v1/page']) {
    t.equal(brief(await byAlias(url, at('acme'))), '200 acme');
    t.equal(brief(await byAlias(url, at('globex'))), '403 FORBIDDEN');
  }
});

await t.test("look-ups for guests with stale cookies leave the callers' contexts", async (t) => {
  const stale = gate();
  const authenticate = ({ headers, server }, tenant) =>
    server.leasehold.withTenant(tenant, async () => {
      if (headers.cookie === 'stale') return void (await stale.pass());
      return server.leasehold.withTenant(tenant, () => ({ tenant }));
    });
  const { app } = await startApp(t, {
    like: leasehold,
    auth: { tenantChoice: { header: 'x-tenant' }, authenticate },
    pool: {},
    limits: { maxContexts: 3, maxWaiting: 4 },
  });
  const get = (url, cookie) => callerOf(app)(url, at('acme', { cookie })).then(brief);
  const answered = [];
  const guests = Array.from({ length: 20 }, async () =>
    answered.push(await get('/v1/page', 'stale')),
  );
  await eventually(() => answered.length === 17);
  t.same([stale.arrived, new Set(answered)], [1, new Set(['429 TENANT_BUSY'])]);
  t.equal(await get('/v1/private', 'good'), '200 acme');
  stale.open();
  await Promise.all(guests);
  t.equal(await get('/v1/page', 'good'), '200 acme', 'a look-up may take a second lease');
});

await t.test('it never opens the admin API, and is not asked where it has no say', async (t) => {
  let asked = 0;
  answer = () => (asked++, { tenant: 'acme', scopes: ['leasehold:admin', 'a'], admin: true });
  for (const url of ['/admin/tenants', '/admin/activity', '/metrics', '/v1/operators']) {
    t.equal(brief(await call(url, at('acme'))), '401 TOKEN_MISSING', url);
  }
  t.equal((await leasehold.admin('GET', '/admin/tenants')).status, 200);
  t.equal((await call('/v1/public')).status, 200);
  t.equal((await call('/v1/login', at('acme'))).body.anonymous, true);
  t.equal(asked, 0);
  t.has((await call('/v1/private')).body, { admin: false, scopes: { length: 1, 0: 'a' } });
});

await t.test('a throw refuses the request, whatever is thrown', async (t) => {
  const headers = at('acme', await bearer('acme'));
  const before = handled;
  for (const [thrown, status] of [
    [new Error('hunter2'), 500],
    [new LeaseholdError('TOKEN_INVALID', 'The key is revoked.'), 401],
    [Object.assign(new Error('No.'), { statusCode: 403 }), 403],
    ...[undefined, null, false, 0, ''].map((empty) => [empty, 500]),
  ]) {
    const throwing = () => {
      throw thrown;
    };
    for (answer of [throwing, async () => throwing()]) {
      for (const url of ['/v1/private', '/v1/page']) {
        const reply = await call(url, headers);
        t.equal(reply.status, status, `${url} after ${thrown}`);
        t.notMatch(reply.body.detail, /hunter2/);
      }
      t.equal((await call('/own', headers)).status, status);
    }
  }
  t.equal(handled, before);
});

await t.test('so does a malformed answer, and the log names the field', async (t) => {
  const headers = at('acme', await bearer('acme'));
  const before = handled;
  for (const [malformed, message] of [
    [true, /it must be an object/],
    ['acme', /it must be an object/],
    [['acme'], /it must be an object/],
    [{}, /tenant is required/],
    [{ tenant: '' }, /tenant must be/],
    [{ tenant: ['acme', 'globex'] }, /tenant must be/],
    [{ tenant: { id: 'acme' } }, /tenant must be/],
    [{ tenant: 'acme', subject: 7 }, /subject must be text/],
    [{ tenant: 'acme', scopes: 'write' }, /scopes must be a list/],
    [{ tenant: 'acme', scopes: [1] }, /scopes\[0\] must be text/],
    [{ tenant: 'acme', claims: 'x' }, /claims must be an object/],
    [{ tenant: 'acme', tenant_uid: crypto.randomUUID() }, /did you mean "tenantUid"/],
    [{ tenant: 'acme', tenantUid: '' }, /tenantUid must be a UUID/],
  ]) {
    answer = () => malformed;
    for (const url of ['/v1/private', '/v1/page']) {
      t.equal(brief(await call(url, headers)), '500 INTERNAL', inspect(malformed));
      t.match(logs.at(-1).err.message, message);
    }
  }
  t.equal(handled, before);
});

await t.test('an answer that never comes, or an empty throw of resolve, ends it too', async (t) => {
  answer = () => new Promise(() => {});
  const hasty = await startApp(t, { like: leasehold, http: { requestTimeoutMs: 50 } });
  t.equal(brief(await callerOf(hasty.app)('/v1/page', at('acme'))), '504 TIMEOUT');

  const auth = {
    issuers: [leasehold.issuer.config],
    tenantChoice: { resolve: () => Promise.reject() },
  };
  const broken = callerOf((await startApp(t, { like: leasehold, auth })).app);
  const before = handled;
  for (const url of ['/v1/private', '/v1/login']) {
    t.equal(brief(await broken(url, await bearer('acme'))), '500 INTERNAL');
    t.equal(handled, before);
  }
});

await t.test('credentials with a uid do not pass to a later tenant of the same id', async (t) => {
  const issuers = [{ ...leasehold.issuer.config, tenantUidClaim: 'tenant_uid' }];
  const strict = await startApp(t, {
    like: leasehold,
    auth: { ...leasehold.config.auth, issuers },
  });
  const callStrict = callerOf(strict.app);
  const own = strict.app.leasehold.tenants;
  const { uid } = await own.register({ id: 'reused' });
  answer = ({ headers }) => headers.cookie && { tenant: 'reused', tenantUid: uid };
  const bound = [{ cookie: 'a' }, await bearer('reused', { tenant_uid: uid })];
  const replies = () =>
    Promise.all(
      bound.flatMap((headers) =>
        ['/v1/private', '/v1/page'].map((url) =>
          callStrict(url, at('reused', headers)).then(brief),
        ),
      ),
    );
  t.same(await replies(), Array(4).fill('200 reused'));
  t.equal(brief(await callStrict('/v1/private', await bearer('reused'))), '401 TOKEN_INVALID');
  await own.remove('reused', { purge: true });
  await own.register({ id: 'reused' });
  t.same(await replies(), Array(4).fill('401 TOKEN_INVALID'));
});

await t.test('auth.schemes names the words before a token', async (t) => {
  const auth = { ...leasehold.config.auth, authenticate: undefined, schemes: ['Token', 'JWT'] };
  const other = await startApp(t, { like: leasehold, auth });
  const token = await leasehold.issuer.token('acme', { scope: 'leasehold:admin' });
  const send = (url, word) => callerOf(other.app)(url, { authorization: `${word} ${token}` });
  for (const word of ['Token', 'token', 'JWT  ']) {
    t.equal(brief(await send('/v1/private', word)), '200 acme');
  }
  const onPage = (authorization) => callerOf(other.app)('/v1/page', at('acme', { authorization }));
  t.equal((await onPage(`Token ${token}`)).body.subject, 'user-1');
  t.equal(brief(await onPage('Token junk')), '401 TOKEN_INVALID');
  t.equal((await send('/admin/tenants', 'Token')).status, 200);
  t.equal((await send('/admin/tenants', 'Bearer')).status, 200, 'the console still works');
  t.match(await send('/v1/private', 'Bearer'), {
    status: 401,
    headers: { 'www-authenticate': 'Token, JWT' },
    body: { detail: '"Authorization: Token <token>"' },
  });
  for (const bad of [{ schemes: [] }, { schemes: ['Two words'] }, { authenticate: './auth.ts' }]) {
    await t.rejects(startApp(t, { like: leasehold, auth: bad }), { code: 'CONFIG_INVALID' });
  }
});

await t.test('the API reference follows the schemes and a prefix with a parameter', async (t) => {
  const params = { type: 'object', properties: { slug: { type: 'string' } } };
  const routes = (app) => app.get('/posts/:slug', { schema: { params } }, who);
  const { app } = await startApp(t, {
    like: leasehold,
    auth: { ...leasehold.config.auth, schemes: ['Token'] },
    modules: [{ name: 'blog', prefix: '/:tenant/api', routes }],
  });
  const { components, paths } = (await app.inject('/openapi.json')).json();
  t.match(components.securitySchemes.bearer, { type: 'apiKey', description: /^Token <token>/ });
  t.match(paths['/{tenant}/api/posts/{slug}'].get.parameters, [
    { name: 'tenant' },
    { name: 'slug' },
  ]);
});
