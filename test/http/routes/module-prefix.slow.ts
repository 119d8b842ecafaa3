import t from 'tap';
import { checkModules } from '../../../src/modules/check-modules.ts';
import { startApp } from '../../support/app.ts';
import { hostDeployment } from '../../support/host.ts';
import { anonymous, brief, callerOf, startWithAuth, who } from '../../support/own-callers.ts';

const at = (prefix, name, more = {}) => ({
  ...{ name, prefix, ...more },
  routes(app) {
    app.get(`/${name}`, who);
    app.get(`/${name}/page`, anonymous(), who);
  },
});
const formatError = ({ code }) => ({ body: { code: `own ${code}` } });

await t.test('each module is mounted at its prefix, and is guarded there', async (t) => {
  const modules = [
    at(undefined, 'usual'),
    at('/api', 'a'),
    at('/api/', 'b'),
    at('/api/v2', 'c'),
    at('/', 'root', { formatError }),
    at('/:tenant/api', 'blog'),
    at('/:region/api', 'regional'),
    at('/:tenant', 'tenants'),
  ];
  const leasehold = await startWithAuth(t, { tenantChoice: { param: 'tenant' } }, { modules });
  const { call, tenants } = leasehold;
  for (const id of ['acme', 'globex', 'admin']) await tenants.register({ id });
  const acme = await leasehold.bearer('acme');
  for (const url of ['/v1/usual', '/api/a', '/api/b', '/api/v2/c', '/root', '/acme/api/blog']) {
    t.equal(brief(await call(url, acme)), '200 acme', url);
    t.equal((await call(url)).status, 401);
  }
  t.equal((await call('/v1/tenant', acme)).body.id, 'acme');
  for (const url of ['/v1/a', '/api/tenant', '/acme/api/nothing']) {
    t.equal(brief(await call(url, acme)), '404 NOT_FOUND', url);
  }
  t.equal(brief(await call('/nothing')), '404 NOT_FOUND');

  t.equal(brief(await call('/globex/api/blog', acme)), '403 FORBIDDEN');
  t.equal(brief(await call('/globex/api/blog/page')), '200 globex');
  t.equal(brief(await call('/nobody/api/blog/page')), '404 NOT_FOUND');
  t.equal(brief(await call('/acme%2F..%2Fglobex/api/blog/page')), '400 VALIDATION_FAILED');

  const ofAdmin = await leasehold.bearer('admin');
  t.equal(brief(await call('/admin/api/blog', ofAdmin)), '200 admin');
  t.equal(brief(await call('/admin/tenants', ofAdmin)), '403 FORBIDDEN', 'the admin API wins');
  t.equal(brief(await call('/admin/tenants/page')), '401 TOKEN_MISSING');

  const atRoot = await startApp(t, { like: leasehold, modules: [at('/', 'a', { formatError })] });
  t.equal(brief(await callerOf(atRoot.app)('/nothing')), '404 own NOT_FOUND');

  const hiding = { name: 'a', prefix: '/', routes: (app) => app.get('/admin/tenants/x', who) };
  await t.rejects(startApp(t, { like: leasehold, modules: [hiding] }), {
    message: /GET \/admin\/tenants\/x of the module a is under \/admin/,
  });
});

await t.test("it follows the plugin's, and leaves the host its not-found handlers", async (t) => {
  const routes = (app) => app.get('/who', who);
  const host = await hostDeployment(t, [
    { name: 'a', prefix: '/', routes },
    { name: 'b', prefix: '/api', routes },
    { name: 'c', prefix: '/other', routes, formatError },
  ]);
  const notFound = (scope) => scope.setNotFoundHandler((_, reply) => reply.code(404).send('mine'));
  for (const prefix of ['', '/saas']) {
    const app = await host.start(t, async (app, add) => {
      notFound(app);
      await app.register(async (scope) => notFound(scope), { prefix: `${prefix}/api` });
      await add(app, { prefix });
    });
    const call = (url, headers?) => callerOf(app)(prefix + url, headers);
    if (!prefix) await app.leasehold.tenants.register({ id: 'acme' });
    for (const url of ['/who', '/api/who', '/other/who']) {
      t.equal(brief(await call(url, await host.as('acme'))), '200 acme');
    }
    for (const url of ['/nothing', '/api/nothing']) t.equal((await call(url)).body, 'mine');
    t.equal(brief(await call('/other/nothing')), '404 own NOT_FOUND');
  }
});

await t.test('bad keys of a module stop start-up', async (t) => {
  const check = (keys) => () => checkModules([{ name: 'a', ...keys }]);
  for (const prefix of ['/admin', '/admin/', '/admin/x', '/Admin']) {
    t.throws(check({ prefix }), /prefix cannot be \/admin/);
  }
  for (const prefix of ['', 'api', '//admin', '/a/../admin', '/*', '/a b', '/a?b', '/%61', 7]) {
    t.throws(check({ prefix }), /prefix must be a path/, String(prefix));
  }
  for (const prefix of ['/administration', '/api/admin', '/api/v1.2', '/.well-known']) {
    t.doesNotThrow(check({ prefix }));
  }
  t.throws(check({ errorCodes: 'PAID' }), /errorCodes must be a list/);
  t.throws(check({ formatError: {} }), /formatError must be a function/);
});
