import t from 'tap';
import Type from 'typebox';
import { eventually, startApp } from '../../support/app.ts';
import { gate } from '../../support/notes.ts';
import { anonymous, callerOf, startWithAuth } from '../../support/own-callers.ts';

const failure = (code, statusCode) => Object.assign(new Error('It failed.'), { code, statusCode });
const tagged = (by) => (problem) => ({ body: { by, code: problem.code } });
const held = gate();
let guardedRuns = 0;
let format = tagged('blog');

const thrower = ({ query }) => {
  throw failure(query.code, Number(query.status));
};
const blog = {
  name: 'blog',
  prefix: '/api',
  errorCodes: ['SLUG_TAKEN'],
  formatError: (...given) => format(...given),
  routes(app) {
    const body = Type.Object({ title: Type.String() });
    const response = { '4xx': Type.Object({ unrelated: Type.String() }) };
    app.post('/articles', { schema: { body, response }, bodyLimit: 100 }, () => 'ok');
    app.get('/articles/:slug', anonymous(), () => 'ok');
    app.get('/throw', thrower);
    app.get('/public', { config: { leasehold: { public: true } } }, thrower);
    app.get('/operators', { config: { leasehold: { admin: true } } }, thrower);
    app.get('/sql', ({ em }) => em.execute('select 1 / 0'));
    app.get('/hold', () => held.pass().then(() => 'ok'));
    const preHandler = async (_request, reply) => void reply.send(failure('NO', 403));
    app.get('/guarded', { preHandler }, () => `secret ${++guardedRuns}`);
    app.get('/unawaited', async (_request, reply) => void reply.send(failure('NO', 403)));
    app.get('/never', () => new Promise(() => {}));
  },
};
const plain = { name: 'plain', errorCodes: ['PAID'], routes: (app) => app.get('/throw', thrower) };
const extend = (app) => {
  app.get('/own', { config: { leasehold: {} } }, thrower);
  app.get('/unrelated', thrower);
};
const leasehold = await startWithAuth(
  t,
  { tenantChoice: { header: 'x-tenant' } },
  { modules: [blog, plain], pool: { maxContexts: 1, maxWaiting: 0 }, extend },
);
const { call, tenants, logs } = leasehold;
await tenants.register({ id: 'acme' });
await tenants.register({ id: 'globex' });
const acme = await leasehold.bearer('acme');
const line = ({ status, body }) => `${status} ${body.by ?? body.type} ${body.code}`;

await t.test("a listed code keeps its status and name, on that module's routes", async (t) => {
  t.strictSame((await call('/v1/throw?code=PAID&status=402', acme)).body, {
    ...{ type: 'about:blank', title: 'Payment Required', status: 402 },
    ...{ code: 'PAID', detail: 'It failed.' },
  });
  for (const [url, expected] of [
    ['/v1/throw?code=UNLISTED&status=409', '409 about:blank CONFLICT'],
    ['/v1/throw?code=SLUG_TAKEN&status=422', '422 about:blank VALIDATION_FAILED'],
    ['/v1/throw?code=PAID&status=503', '500 about:blank INTERNAL'],
    ['/v1/throw?code=PAID&status=500', '500 about:blank INTERNAL'],
    ['/v1/throw?code=PAID', '500 about:blank INTERNAL'],
    ['/api/throw?code=SLUG_TAKEN&status=422', '422 blog SLUG_TAKEN'],
  ]) {
    t.equal(line(await call(url, acme)), expected, url);
  }
  const ofOperator = await leasehold.admin('GET', '/api/operators?code=SLUG_TAKEN&status=422');
  t.equal(line(ofOperator), '422 about:blank SLUG_TAKEN');
});

await t.test("every error on a module's routes has its format", async (t) => {
  const json = { ...acme, 'content-type': 'application/json' };
  for (const [request, expected] of [
    [['/api/throw'], '401 blog TOKEN_MISSING'],
    [['/api/throw', { authorization: 'Bearer junk' }], '401 blog TOKEN_INVALID'],
    [['/api/throw', await leasehold.bearer('nobody')], '403 blog TENANT_UNKNOWN'],
    [['/api/articles/a'], '400 blog VALIDATION_FAILED'],
    [['/api/articles/a', { 'x-tenant': 'nobody' }], '404 blog NOT_FOUND'],
    [['/api/articles/%00', { 'x-tenant': 'acme' }], '400 blog VALIDATION_FAILED'],
    [['/api/articles/%zz'], '400 blog VALIDATION_FAILED'],
    [['/api/articles', acme, {}], '400 blog VALIDATION_FAILED'],
    [['/api/articles', json, '{'], '400 blog VALIDATION_FAILED'],
    [['/api/articles', acme, { title: 'x'.repeat(100) }], '413 blog PAYLOAD_TOO_LARGE'],
    [['/api/articles', { ...acme, 'content-type': 'a/b' }, 'x'], '415 blog UNSUPPORTED_MEDIA_TYPE'],
    [['/api/sql', acme], '400 blog VALIDATION_FAILED'],
    [['/api/throw', acme], '500 blog INTERNAL'],
    [['/api/public'], '500 blog INTERNAL'],
    [['/api/nothing'], '404 blog NOT_FOUND'],
    [['/api/operators'], '401 about:blank TOKEN_MISSING'],
    [['/v1/throw'], '401 about:blank TOKEN_MISSING'],
    [['/nothing'], '404 about:blank NOT_FOUND'],
  ]) {
    t.equal(line(await call(...request)), expected, request[0]);
  }
  t.match((await call('/api/throw')).headers, {
    'content-type': /^application\/json/,
    'www-authenticate': 'Bearer',
  });

  const holding = call('/api/hold', acme);
  await eventually(() => held.arrived === 1);
  const refused = await call('/api/sql', await leasehold.bearer('globex'));
  t.same([line(refused), refused.headers['retry-after']], ['503 blog POOL_EXHAUSTED', '1']);
  held.open();
  await holding;

  const hasty = await startApp(t, { like: leasehold, http: { requestTimeoutMs: 50 } });
  t.equal(line(await callerOf(hasty.app)('/api/never', acme)), '504 blog TIMEOUT');
});

await t.test("the plugin's format covers the rest, except the admin routes", async (t) => {
  const { app } = await startApp(t, { like: leasehold, formatError: tagged('plugin'), extend });
  for (const [request, expected] of [
    [['/api/throw'], '401 blog TOKEN_MISSING'],
    [['/v1/throw?code=PAID&status=402', acme], '402 plugin PAID'],
    [['/v1/tenant'], '401 plugin TOKEN_MISSING'],
    [['/v1/nothing'], '404 plugin NOT_FOUND'],
    [['/own'], '401 plugin TOKEN_MISSING'],
    [['/own', acme], '500 plugin INTERNAL'],
    [['/nothing'], '404 plugin NOT_FOUND'],
    [['/unrelated?code=MINE&status=400'], '400 undefined MINE'],
    [['/admin/tenants'], '401 about:blank TOKEN_MISSING'],
    [['/admin/activity'], '401 about:blank TOKEN_MISSING'],
    [['/admin/nothing'], '404 about:blank NOT_FOUND'],
    [['/admin/tenants/%zz'], '400 about:blank VALIDATION_FAILED'],
    [['/metrics'], '401 about:blank TOKEN_MISSING'],
  ]) {
    t.equal(line(await callerOf(app)(...request)), expected, request[0]);
  }
});

await t.test('while an async one works, a refused request goes no further', async (t) => {
  format = async (problem) => (await new Promise(setImmediate), tagged('late')(problem));
  t.equal(line(await call('/api/guarded', acme)), '403 late FORBIDDEN');
  t.equal(line(await call('/api/unawaited', acme)), '403 late FORBIDDEN');
  t.equal(guardedRuns, 0);
});

await t.test('it chooses the status, the headers and the kind of body', async (t) => {
  format = async ({ detail }, request, error) => ({
    status: 422,
    headers: { 'x-path': request.url, 'x-unset': undefined },
    body: { errors: { body: [detail] }, keyword: error.validation[0].keyword },
  });
  t.match(await call('/api/articles', acme, {}), {
    status: 422,
    headers: { 'x-path': '/api/articles', 'x-unset': undefined },
    body: { errors: { body: [/title/] }, keyword: 'required' },
  });
  format = () => ({ headers: { 'Content-Type': 'text/html' }, body: '<h1>No</h1>' });
  t.match(await call('/api/throw'), { headers: { 'content-type': 'text/html' }, body: /^<h1>/ });
  format = () => ({ status: 302, headers: { location: '/login' }, body: '' });
  t.match(await call('/api/throw'), { status: 302, headers: { location: '/login' } });
  format = (problem) => ({ body: problem });
  t.match((await call('/api/throw', acme)).body.detail, /^The request failed/);
  format = () => undefined;
  t.equal(line(await call('/api/throw')), '401 about:blank TOKEN_MISSING');
});

await t.test('if it fails, the problem document is sent and the failure logged', async (t) => {
  const circular = {};
  circular.self = circular;
  for (format of [
    (problem) => {
      problem.status = 200;
      throw new Error('A bug.');
    },
    () => Promise.reject(new Error('A bug.')),
    () => new Promise(() => {}),
    () => null,
    () => 'text',
    () => ({ errors: [] }),
    () => ({ status: 99, body: {} }),
    () => ({ status: '422', body: {} }),
    () => ({ body: circular }),
    () => ({ headers: { 'x-first': 'a', 'x-second': 'a\r\nb: c' }, body: {} }),
  ]) {
    logs.length = 0;
    const reply = await call('/api/throw');
    t.equal(line(reply), '401 about:blank TOKEN_MISSING', String(format));
    t.match(reply.headers, { 'content-type': /problem\+json/, 'x-first': undefined });
    t.match(logs, [{ msg: /formatError failed/ }]);
  }
});
