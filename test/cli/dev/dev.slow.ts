import { execSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { configFor } from '../../../src/cli/with-runtime.ts';
import { query } from '../../support/postgres.ts';
import { alive, family } from '../../support/processes.ts';
import { client, folder, leasehold, ORDERED, placeOrder, welcome, write } from '../run.ts';

const EXAMPLES = ['acme', 'globex', 'initech'];
const PINS = `export default {
  name: 'pins',
  migrations: [{ name: '001', up: 'create table pins (tenant_id uuid, id uuid, primary key (tenant_id, id))' }],
  seed: ({ em }) => em.execute('insert into pins (id) values (gen_random_uuid())'),
  routes(app) {
    app.get('/pins', ({ em }) => em.execute('select id from pins'));
  },
};`;

t.test('a port in use is named before anything is started', async (t) => {
  const server = createServer().listen(0, '127.0.0.1');
  t.teardown(() => server.close());
  await once(server, 'listening');
  const { port } = server.address();
  const cwd = folder(t);
  const { status, stderr } = await leasehold(t, cwd, ['dev', '--port', `${port}`]).ended;
  t.equal(status, 1);
  t.match(stderr, new RegExp(`^Port ${port} is in use.*--port\\.\n$`));
  t.same(fs.readdirSync(cwd), []);
});

t.test('one data folder, through two starts', async (t) => {
  // Settings for production, which dev must neither need nor follow.
  const cwd = folder(t, { '.env': 'HOST=192.0.2.1' });
  const dataDir = join(cwd, '.leasehold');
  const run = (...args) => leasehold(t, cwd, args).ended;
  let dev = await welcome(leasehold(t, cwd, ['dev', '--port', '0']));
  const tokens = {};
  const tokenRuns = [];
  for (const name of [...EXAMPLES, '--admin']) {
    const result = await run('token', name);
    tokenRuns.push(result);
    tokens[name] = result.stdout.trim();
  }
  const as = (tenant) => client(dev.origin, tokens[tenant]);
  const products = async (tenant) => (await as(tenant)('GET', '/v1/products')).body.items;

  await t.test('the curl line works as printed, on loopback', async (t) => {
    t.match(dev.origin, 'http://127.0.0.1:');
    const { items } = JSON.parse(execSync(`${dev.curl} --silent --noproxy '*'`).toString());
    t.same(items.map(({ name }) => name).sort(), ['Anvil', 'Giant magnet', 'Rocket skates']);
  });

  await t.test('it names the PostgreSQL that it runs', async (t) => {
    const [, version] = /Server +PostgreSQL (\S+) from \S/.exec(dev.output.stdout);
    const { databaseUrl } = JSON.parse(fs.readFileSync(join(dataDir, 'running.json'), 'utf8'));
    const [{ server_version: running }] = await query(databaseUrl, 'show server_version');
    t.equal(running.split(' ')[0], version);
  });

  await t.test('token prints one token, and each example tenant has its demo data', async (t) => {
    for (const result of tokenRuns) {
      t.match(result, { status: 0, stdout: /^[\w-]+\.[\w-]+\.[\w-]+\n$/, stderr: /^$/ });
    }
    const { items } = (await as('--admin')('GET', '/admin/tenants')).body;
    t.same(
      items.map(({ mode }) => mode),
      ['shared', 'schema', 'database'],
    );
    t.equal((await as('acme')('GET', '/admin/tenants')).status, 403);
    for (const id of EXAMPLES)
      t.has((await as(id)('GET', '/v1/reports/sales')).body, { orders: 1 });
  });

  await t.test('only its user can read the keys, and git ignores the folder', async (t) => {
    const mode = (name) => fs.statSync(join(dataDir, name)).mode & 0o777;
    t.same(['.', 'keys.json', 'running.json'].map(mode), [0o700, 0o600, 0o600]);
    t.equal(fs.readFileSync(join(dataDir, '.gitignore'), 'utf8'), '*\n');
  });

  await t.test('other commands attach to it, unless a server is configured', async (t) => {
    const before = process.cwd();
    process.chdir(cwd);
    t.teardown(() => process.chdir(before));
    const { url } = (await configFor({})).servers.main;
    t.same(await query(url, 'select count(*)::int from leasehold.tenants'), [{ count: 3 }]);

    const servers = { main: { url: 'postgres://me@db.test/app' } };
    write(cwd, { 'leasehold.config.json': { servers, secretKeys: ['A'.repeat(43) + '='] } });
    t.same((await configFor({})).servers, servers);
    t.equal((await configFor({ dataDir })).servers.main.url, url);
  });

  await t.test('load finds it, and removes its products and temporary tenants', async (t) => {
    const result = await run(...'load --duration 1 --concurrency 4 --tenants 4 --json'.split(' '));
    t.equal(result.status, 0, result.stderr);
    const report = JSON.parse(result.stdout);
    t.has(report, { tenants: 4, foreignReplies: 0 });
    t.same(report.errors, {});
    t.ok(report.requests > 0 && report.pool.connectionsOpened >= 0);
    t.equal((await products('acme')).length, 3);
    t.equal((await as('--admin')('GET', '/admin/tenants')).body.items.length, 3);
  });

  t.has(await placeOrder(as('initech')), ORDERED);
  const pids = family(dev.child.pid);
  const ended = await dev.signalGroup('SIGINT');

  await t.test('it is quiet, and Ctrl-C leaves no process behind', async (t) => {
    t.ok(pids.length > 3, 'PostgreSQL is among them');
    t.match(ended, { status: 0, stderr: /^\S+ info shutting down.*\n$/ });
    t.same(alive(pids), []);
    await t.rejects(configFor({ dataDir }), /No "leasehold dev" is running/);
  });

  write(cwd, { 'pins.mjs': PINS });
  dev = await welcome(leasehold(t, cwd, ['dev', '--port', '0', '--module', 'pins.mjs']));

  await t.test('data and tokens last, and the demo data is not added again', async (t) => {
    t.equal((await products('initech')).length, 4);
    t.has((await as('initech')('GET', '/v1/reports/sales')).body, { orders: 2 });
    t.equal(dev.output.stderr, '');
  });

  await t.test('a new module is migrated and seeded for the tenants that exist', async (t) => {
    for (const id of EXAMPLES) t.equal((await as(id)('GET', '/v1/pins')).body.length, 1, id);
  });
});
