import { join } from 'node:path';
import { inspect } from 'node:util';
import t from 'tap';
import { loadConfig, loadPartialConfig } from '../../../src/config/files/load-config.ts';
import { resolveConfig } from '../../../src/config/resolve-config.ts';
import { failureOf, folderWith, KEY, pathsOf, SAVED_AS } from '../helpers.ts';

const url = 'postgres://owner:hunter2@db1/app';
const least = () => ({ DATABASE_URL: url, LEASEHOLD_SECRET_KEY: KEY });
const load = (t, files, env = least()) => loadConfig({ cwd: folderWith(t, files), env });

t.test('a simple deployment needs no file', async (t) => {
  const config = await load(
    t,
    {},
    {
      ...least(),
      HOST: '0.0.0.0',
      PORT: '8080',
      LEASEHOLD_SECRET_KEY: `${KEY}, ${KEY}`,
      LEASEHOLD_MAX_CONNECTIONS: '5',
      LEASEHOLD_ISSUER: 'https://id.example/',
      LEASEHOLD_AUDIENCE: 'false',
      LEASEHOLD_ADMIN: 'TRUE',
      LEASEHOLD_LOG_LEVEL: '',
      LEASEHOLD_CI: '1',
      LEASEHOLD_SERVICE_HOST: 'set by Kubernetes',
    },
  );
  t.hasStrict(resolveConfig(config), {
    listen: { host: '0.0.0.0', port: 8080 },
    secretKeys: [Buffer.alloc(32, 7), Buffer.alloc(32, 7)],
    servers: { main: { maxConnections: 5 } },
    auth: { issuers: [{ audience: false, admin: true }] },
    logLevel: 'info',
    modules: ['leasehold/commerce'],
  });
});

t.test('a problem with a variable names it', async (t) => {
  const env = { PORT: 'http', LEASEHOLD_ISSUER: 'https://id.example/', LEASEHOLD_SECRET_KEYS: KEY };
  t.same(pathsOf(await failureOf(() => load(t, {}, env))), [
    'PORT (listen.port)',
    'LEASEHOLD_AUDIENCE (auth.issuers[0].audience)',
    'LEASEHOLD_SECRET_KEYS',
    'DATABASE_URL (servers)',
    'LEASEHOLD_SECRET_KEY (secretKeys)',
  ]);
});

t.test('the file wins, and variables fill what it leaves open', async (t) => {
  const issuers = [{ issuer: 'https://id.example/', audience: 'api' }];
  const file = JSON.stringify({ listen: { port: 1 }, servers: { eu: { url } }, auth: { issuers } });
  const env = { ...least(), PORT: 'unread', HOST: '::', LEASEHOLD_ADMIN: 'true' };
  const config = await load(t, { 'leasehold.config.json': file }, env);
  t.strictSame(config.listen, { host: '::', port: 1 });
  t.strictSame(
    [config.servers, config.auth, config.secretKeys],
    [{ eu: { url } }, { issuers }, [KEY]],
  );
});

t.test('.env and the file are read however they were saved', async (t) => {
  const dotEnv = `DATABASE_URL="${url}"\n# keys\nexport LEASEHOLD_SECRET_KEY=${KEY}\nPORT=1\nSIZE=7\n`;
  const file = '{\n// tuned\n"Pool": { "maxContexts": "${SIZE}", },\n"logLevel": " WARN" }';
  for (const [name, save] of Object.entries(SAVED_AS)) {
    const env = { PORT: '2' };
    const config = await load(
      t,
      { '.env': save(dotEnv), 'leasehold.config.json': save(file) },
      env,
    );
    t.hasStrict(
      config,
      {
        listen: { port: 2 },
        servers: { main: { url } },
        pool: { maxContexts: 7 },
        logLevel: 'warn',
      },
      name,
    );
    t.equal(env.SIZE, '7');
  }
});

t.test("a file's paths start at its folder, a variable's at the working folder", async (t) => {
  const cwd = folderWith(t, {
    'etc/app.json': '{ "modules": ["./notes.js"] }',
    'etc/.env': 'PORT=9',
  });
  const config = await loadConfig({
    cwd,
    file: 'etc/app.json',
    env: { ...least(), LEASEHOLD_TENANTS_FILE: 't.json' },
  });
  t.hasStrict(config, {
    baseDir: join(cwd, 'etc'),
    modules: [join(cwd, 'etc/notes.js')],
    tenantsFile: join(cwd, 't.json'),
    listen: { port: 9 },
  });
});

t.test('a script can export functions and module objects', async (t) => {
  const script = `const password = async (): Promise<string> => 'rotated';
    export default { servers: { main: { url: '\${DATABASE_URL}', password } }, modules: [{ name: ' \${X}' }] };`;
  const config = await load(t, {
    'package.json': '{ "type": "module" }',
    'leasehold.config.ts': script,
  });
  t.equal(await resolveConfig(config).registryAddress.password(), 'rotated');
  t.same([config.servers.main.url, config.modules], [url, [{ name: ' ${X}' }]]);
});

t.test('problems of every kind come at once, each with its line', async (t) => {
  const lines = [
    '{ "lisen": {},',
    '"secretKeys": ["${UNSET}"],',
    '"servers": { "main": {',
    '  "URL": "postgres://u:hunter2@h:x/d",',
    '  "maxConnections": 0 } },',
    '"auth": { "issuers": [{ "issuer": "i", "audience": "a",',
    '  "secret": "hunter2" }] },',
    '"logLevel": "info", "logLevel": "warn" }',
  ];
  const error = await failureOf(() => load(t, { 'leasehold.config.json': lines.join('\n') }));
  t.equal(error.code, 'CONFIG_INVALID');
  t.same(
    error.problems.map(({ line, path }) => `${line} ${path}`),
    [
      '1 lisen',
      '2 secretKeys[0]',
      '4 servers.main.url',
      '5 servers.main.maxConnections',
      '7 auth.issuers[0].secret',
      '8 logLevel',
    ],
  );
  t.match(error.message, /leasehold\.config\.json:1: lisen is unknown; did you mean "listen"/);
  t.notMatch(inspect(error), /hunter2/);
});

t.test('a file that cannot be used says why', async (t) => {
  await t.rejects(loadConfig({ cwd: folderWith(t), file: 'none.json', env: {} }), /does not exist/);
  await t.rejects(load(t, { 'leasehold.config.json': '[]' }), /must hold an object/);
  await t.rejects(load(t, { 'leasehold.config.mjs': 'export const a = 1' }), /no default export/);
  await t.rejects(
    load(t, { 'leasehold.config.json': '{}', 'leasehold.config.js': '' }),
    /are both here/,
  );
  const error = await failureOf(() =>
    load(t, { 'leasehold.config.mts': 'export default { a: "hunter2" b }' }),
  );
  t.match(error.message, /could not be loaded/);
  t.notMatch(inspect(error), /hunter2/);
});

t.test('loadPartialConfig needs no setting, and skips what the caller supplies', async (t) => {
  const cwd = folderWith(t, {
    'leasehold.config.json': '{ "secretKeys": ["${UNSET}"], "slowQueryMs": 5 }',
  });
  t.strictSame(await loadPartialConfig({ cwd, env: least(), omit: ['servers', 'secretKeys'] }), {
    modules: ['leasehold/commerce'],
    slowQueryMs: 5,
    baseDir: cwd,
  });
  await t.rejects(loadPartialConfig({ cwd, env: {} }), /needs UNSET/);
});
