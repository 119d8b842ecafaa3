import { join } from 'node:path';
import t from 'tap';
import { request } from 'undici';
import config from '../../examples/signup/leasehold.config.ts';
import { assertIsolated, createTestApp } from '../../src/testing/index.ts';
import { User } from '../../examples/signup/model.ts';
import { hashPassword } from '../../examples/signup/passwords.ts';
import { checkout, deployment, folder, leasehold, listening, welcome } from '../cli/run.ts';
import { testDatabase } from '../support/postgres.ts';
import { runExample } from './run-example.ts';

const CONFIG_FILE = join(checkout, 'examples/signup/leasehold.config.ts');
const ann = { email: 'ann@example.com', password: 'correct horse' };
const bob = { email: 'bob@example.com', password: 'battery staple' };

/** Goes through the example as its visitors would. */
async function visit(t, origin) {
  const at = (workspace) => async (method, path, headers?, body?) => {
    const host = workspace ? `${workspace}.localhost` : 'localhost';
    const reply = await request(`${origin}/api${path}`, {
      method,
      headers: { host, ...(body && { 'content-type': 'application/json' }), ...headers },
      body: body && JSON.stringify(body),
    });
    const json = await reply.body.json().catch(() => undefined);
    return { status: reply.statusCode, body: json, cookie: reply.headers['set-cookie'] };
  };
  const [site, north, south] = [at(), at('north'), at('south')];
  const signUp = (fields) => site('POST', '/signup', {}, fields);

  const forged = { metadata: { plan: 'enterprise' }, mode: 'database' };
  t.equal((await signUp({ workspace: 'north', ...ann, ...forged })).status, 201);
  t.equal((await signUp({ workspace: 'south', ...bob })).status, 201);
  t.equal((await signUp({ workspace: 'north', ...bob })).body.code, 'TENANT_EXISTS');
  t.equal((await signUp({ workspace: 'No.Good', ...bob })).status, 400);

  t.equal((await north('POST', '/login', {}, bob)).body.code, 'WRONG_LOGIN');
  const guess = { ...ann, password: bob.password };
  t.equal((await north('POST', '/login', {}, guess)).body.code, 'WRONG_LOGIN');
  t.equal((await at('west')('POST', '/login', {}, ann)).status, 404);
  t.equal((await site('POST', '/login', {}, ann)).status, 400);
  const loggedIn = await north('POST', '/login', { cookie: 'session=stale' }, ann);
  const session = { cookie: loggedIn.cookie.split(';')[0] };
  const me = { email: ann.email, workspace: 'north', plan: 'free' };
  t.same((await north('GET', '/me', session)).body, me);
  t.same((await north('GET', '/workspace', session)).body, { name: 'north', signedIn: true });
  t.same((await south('GET', '/workspace', session)).body, { name: 'south', signedIn: false });

  const { id, key } = (await north('POST', '/keys', session)).body;
  const withKey = { 'x-api-key': key };
  t.same((await north('GET', '/me', withKey)).body, me);
  t.equal((await north('POST', '/keys', withKey)).status, 403);
  for (const headers of [{}, session, withKey]) {
    t.equal((await south('GET', '/me', headers)).status, 401);
  }
  t.equal((await north('DELETE', `/keys/${id}`, session)).status, 204);
  t.equal((await north('GET', '/me', withKey)).status, 401);
}

await t.test('as a program', async (t) => {
  await visit(t, (await runExample(t, 'signup', await testDatabase(t))).origin);
});

await t.test('under serve, with no issuer', async (t) => {
  const { env } = deployment((await testDatabase(t)).url);
  const { HOST, PORT, DATABASE_URL, LEASEHOLD_SECRET_KEY } = env;
  const variables = { HOST, PORT, DATABASE_URL, LEASEHOLD_SECRET_KEY };
  const serve = leasehold(t, folder(t), ['serve', '--config', CONFIG_FILE], variables);
  await visit(t, await listening(serve));
});

await t.test('under dev, even if the issuers of production cannot be read', async (t) => {
  const cwd = folder(t, {
    'leasehold.config.mjs': `
      import config from ${JSON.stringify(CONFIG_FILE)};
      const issuers = [{ issuer: '\${UNSET_ISSUER}', audience: 'api' }];
      export default { ...config, auth: { ...config.auth, issuers, schemes: ['Token'] } };`,
  });
  const dev = await welcome(leasehold(t, cwd, ['dev', '--port', '0']));
  t.match(dev.output.stderr, /Only development tokens are accepted/);
  await visit(t, dev.origin);
  t.equal((await dev.api('GET', '/v1/tenant')).status, 200, 'the printed token works');
  const headers = { authorization: `Token ${dev.token}` };
  t.equal((await fetch(`${dev.origin}/v1/tenant`, { headers })).status, 200);
});

await t.test('in a test app, its log-in and sessions pass assertIsolated', async (t) => {
  const app = await createTestApp({ ...config, databaseUrl: (await testDatabase(t)).url });
  t.teardown(() => app.close());
  const passwordHash = await hashPassword(ann.password);
  await assertIsolated(app, {
    async write(tenant, marker) {
      const email = `${marker}@example.com`;
      await tenant.lease(({ em }) => em.persist(em.create(User, { email, passwordHash })).flush());
      const body = { email, password: ann.password };
      const reply = await tenant.guest({ method: 'POST', url: '/api/login', body });
      return reply.headers['set-cookie'].split(';')[0];
    },
    read: (tenant, cookie) => tenant.guest({ url: '/api/me', headers: { cookie } }),
  });
  t.pass('no tenant read what another wrote');
});
