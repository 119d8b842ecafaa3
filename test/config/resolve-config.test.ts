import { join } from 'node:path';
import { inspect } from 'node:util';
import t from 'tap';
import { resolveConfig } from '../../src/config/resolve-config.ts';
import { CA, failureOf, folderWith, KEY, OTHER_CA, pathsOf } from './helpers.ts';

const url = 'postgres://owner:hunter2@db1/app';
const least = { secretKeys: [KEY], servers: { main: { url } } };

t.test('a key and a server are enough', async (t) => {
  const settings = resolveConfig(least);
  t.hasStrict(settings, {
    listen: { host: '127.0.0.1', port: 3000 },
    secretKeys: [Buffer.alloc(32, 7)],
    servers: {
      main: {
        owner: { host: 'db1', database: 'app' },
        maxConnections: 20,
        preparedStatements: true,
      },
    },
    pool: { maxContexts: 1024, maxWaiting: 4096, acquireTimeoutMs: 5000, leakWarningMs: 30_000 },
    auth: { adminScope: 'leasehold:admin' },
    configurations: { 'read-only': { readOnly: true } },
  });
  t.strictSame(settings.registryAddress, settings.servers.main.owner);
  t.strictSame(
    [settings.modules, settings.http.cors, settings.tenantsFile],
    [[], undefined, undefined],
  );
});

t.test('every problem is listed once, by name and without its value', async (t) => {
  const error = await failureOf(() =>
    resolveConfig({
      secretKeys: ['hunter2'],
      servers: {
        main: { url: 'postgres://u:hunter2@h:x/d', maxConnections: 0, replicas: [5] },
        2: { url },
      },
      listen: { port: '3000' },
      pool: { maxContext: 1, acquireTimeout: 1, maxWaiting: -1 },
      connections: { password: () => 'hunter2', ca: 'none.pem' },
      auth: { issuers: [{ issuer: 'i', audience: 'a', secret: 'hunter2' }] },
      http: { cors: { origin: '*', credentials: true } },
      configurations: { 'read-only': { readOnly: false }, report: { replica: true } },
      logLevel: 'warning',
    }),
  );
  t.equal(error.code, 'CONFIG_INVALID');
  t.same(pathsOf(error).sort(), [
    'auth.issuers[0].secret',
    'configurations.read-only.readOnly',
    'configurations.report.replica',
    'connections.ca',
    'connections.password',
    'http.cors.credentials',
    'listen.port',
    'logLevel',
    'pool.acquireTimeout',
    'pool.maxContext',
    'pool.maxWaiting',
    'secretKeys[0]',
    'servers.2',
    'servers.main.maxConnections',
    'servers.main.replicas[0]',
    'servers.main.url',
  ]);
  t.match(error.message, 'pool.maxContext is unknown; did you mean "maxContexts"?');
  t.match(error.message, 'pool.acquireTimeout is unknown; did you mean "acquireTimeoutMs"?');
  t.notMatch(inspect(error), /hunter2/);
  t.same(pathsOf(await failureOf(() => resolveConfig({}))), ['servers', 'secretKeys']);
  t.throws(() => resolveConfig(undefined), /must be an object/);
});

t.test("a server's CA reaches all its addresses, and the common one the rest", async (t) => {
  const baseDir = folderWith(t, { 'ca.pem': CA });
  const config = {
    ...least,
    connections: { ca: OTHER_CA.replaceAll('\n', '\\n') },
    servers: { main: { url, requestUrl: url, replicas: [url], ca: 'ca.pem' }, other: { url } },
  };
  const { registryAddress, servers, connections } = resolveConfig(config, { baseDir });
  const { owner, request, replicas } = servers.main;
  t.same(
    [registryAddress, owner, request, ...replicas].map(({ ssl }) => ssl.ca),
    [CA, CA, CA, CA],
  );
  const separate = resolveConfig({ ...config, controlUrl: url }, { baseDir }).registryAddress;
  t.same(
    [servers.other.owner.ssl.ca, separate.ssl.ca, connections.ca],
    [OTHER_CA, OTHER_CA, OTHER_CA],
  );
  t.equal(config.servers.main.ca, 'ca.pem', 'the given object is not changed');
  t.throws(
    () => resolveConfig({ ...least, connections: { ca: '-----BEGIN x' } }),
    /connections.ca must be a certificate/,
  );
});

t.test('each password source serves only its own login', async (t) => {
  const [password, requestPassword, controlPassword] = [1, 2, 3].map((n) => async () => `p${n}`);
  const config = {
    ...least,
    servers: { main: { url, requestUrl: url, password, requestPassword } },
  };
  const { registryAddress, servers } = resolveConfig(config);
  t.equal(servers.main.owner.password, password);
  t.equal(servers.main.request.password, requestPassword);
  t.equal(registryAddress.password, password);
  t.equal(resolveConfig({ ...config, controlUrl: url }).registryAddress.password, 'hunter2');
  t.equal(resolveConfig({ ...config, controlPassword }).registryAddress.password, controlPassword);
});

t.test('paths become absolute; packages and module objects stay', async (t) => {
  const baseDir = folderWith(t, { 'here.js': '' });
  const notes = { name: 'notes' };
  const { modules, tenantsFile } = resolveConfig({
    ...least,
    baseDir,
    modules: ['./a.js', 'here.js', 'chart.js', [notes]],
    tenantsFile: 't.json',
  });
  t.same(modules.slice(0, 3), [join(baseDir, 'a.js'), join(baseDir, 'here.js'), 'chart.js']);
  t.equal(modules[3], notes);
  t.equal(tenantsFile, join(baseDir, 't.json'));
});

t.test('CORS takes origins as browsers send them', async (t) => {
  const corsOf = (cors) => resolveConfig({ ...least, http: { cors } }).http.cors;
  t.equal(corsOf(false), undefined);
  t.ok(corsOf({ origin: ['https://app.example'] }).methods.includes('PATCH'));
  t.throws(
    () => corsOf({ origin: 'https://app.example/' }),
    /http.cors.origin .* no slash at the end/,
  );
});
