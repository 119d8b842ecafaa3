// The commands on a deployment that a configuration file names.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { administer } from './administer.ts';
import {
  bodyOf,
  client,
  finished,
  has,
  ISSUER,
  newDatabase,
  newSecretKey,
  query,
  randomName,
  run,
  start,
  token,
  writeConfig,
  writeFile,
} from './support.ts';

const url = await newDatabase();

test('the commands work on a configured deployment', async () => {
  const key = await run('keys generate');
  assert.equal(Buffer.from(key, 'base64').length, 32);
  const config = writeConfig('production.json', {
    $schema: './schema.json',
    listen: { host: '127.0.0.1', port: 0 },
    secretKeys: [key, newSecretKey()],
    servers: { main: { url } },
    auth: { issuers: [ISSUER] },
    modules: ['leasehold/commerce', '../program/greeting-module.ts'],
  });
  const tenants = writeFile('tenants.json', { tenants: [{ id: 'acme' }] });
  has(await run(`tenants check ${tenants} --json`), [{ id: 'acme', mode: 'shared' }]);
  const { origin, stop } = await start(`serve --config ${config} --tenants ${tenants}`);
  const adminToken = token({ scope: 'leasehold:admin' });
  const admin = client(origin, adminToken);
  const as = async (tenant: string) => client(origin, token({ tenant_id: tenant }));
  const command = (line: string, variables = {}) =>
    run(`${line} --config ${config} --json`, { variables });

  const archive = await administer(`--config ${config}`, as);

  const database = randomName();
  await newDatabase(database);
  await query(url, 'create schema given');
  const named = await command(`tenants add named --mode database --database ${database}`);
  has(named, { mode: 'database', database });
  has(await command('tenants add given --mode schema --schema given'), { schema: 'given' });
  const remote = { mode: 'database', server: null };
  has(await command(`tenants add remote --connection-string ${await newDatabase()}`), remote);
  const variables = { TENANT_CONNECTION_STRING: await newDatabase() };
  has(await command('tenants add hidden', variables), remote);
  has(await command('tenants remove hidden'), { id: 'hidden', status: 'deleted' });

  const wanted = writeFile('more.json', [{ id: 'later' }]);
  has(await command(`tenants apply ${wanted} --dry-run`), [{ id: 'later', outcome: 'created' }]);
  await bodyOf(404, admin('GET', '/admin/tenants/later'));

  for (const mode of ['database', 'shared']) {
    has(await command(`tenants move umbrella --mode ${mode}`), { result: { to: { mode } } });
    const line = `tenants import ${archive} --id in-${mode} --mode ${mode} --no-wait`;
    await finished(admin, await command(line));
    has(await bodyOf(200, admin('GET', `/admin/tenants/in-${mode}`)), { mode });
  }

  has(await command('migrate --status'), { behind: 0, pending: [] });
  has(await command('migrate --dry-run'), { migrated: 0, remaining: 0, plan: [] });
  has(await finished(admin, await command('migrate --no-wait')), { kind: 'migration' });

  const tokens = writeFile('tokens.json', {
    tenants: { acme: token({ tenant_id: 'acme' }), given: token({ tenant_id: 'given' }) },
    admin: adminToken,
  });
  const report = await run(
    `load --url ${origin} --tokens ${tokens} --tenant acme --tenant given ` +
      '--duration 1 --concurrency 2 --json',
  );
  has(report, { tenants: 2, foreignReplies: 0 });
  assert.equal(await stop(), 0);
});
