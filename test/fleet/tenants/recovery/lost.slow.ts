import t from 'tap';
import { MODES, startApp } from '../../../support/app.ts';
import { dump } from '../../../support/dump.ts';
import { testDatabase, withParts } from '../../../support/postgres.ts';
import { inVault, vault } from '../../move/awkward.ts';
import { migrate, move, notes } from '../../../support/notes.ts';
import { commandsOn, findingsOf, forgetAllDetails, pool, restoreAndStart } from './setup.ts';

const modules = [notes(), vault];
const register = (app, id) => app.admin('POST', '/admin/tenants', { id });
const REFUSED = { status: 409, body: { detail: /has lost.*leasehold tenants attach/ } };

async function onTwoServers(t) {
  const db = await testDatabase(t);
  const second = `${db.owner}_eu`;
  await db.sql(`create database ${second} owner ${db.owner}`);
  const servers = { main: { url: db.url }, eu: { url: withParts(db.url, { pathname: second }) } };
  return { app: await startApp(t, { db, servers, modules, pool }), second };
}

await t.test('a repair lets storage of release 0.1.0 say whose it is', async (t) => {
  const app = await startApp(t, { modules, pool });
  const restore = await dump(app.db);
  for (const mode of MODES) await app.register(mode, { mode, name: `A ${mode} one` });
  await forgetAllDetails(app);
  t.match(await migrate(app, { repair: true }), { status: 'succeeded' });
  const after = await restoreAndStart(t, app, restore);
  const run = await commandsOn(t, after);
  for (const mode of MODES) {
    t.match(await register(after, mode), REFUSED, mode);
    t.match(await run('tenants', 'attach', mode, '--json'), { json: { name: `A ${mode} one` } });
  }
});

await t.test('without a repair, the name of its schema or database tells', async (t) => {
  const app = await startApp(t, { modules, pool });
  const restore = await dump(app.db);
  for (const mode of ['schema', 'database']) await app.register(`${mode}-a`, { mode });
  await forgetAllDetails(app);
  const after = await restoreAndStart(t, app, restore);
  for (const mode of ['schema', 'database']) {
    t.match(await register(after, `${mode}-a`), REFUSED, mode);
    t.match(await register(after, mode), { status: 201 });
  }
});

await t.test('a lost tenant is found on another server, and in a named database', async (t) => {
  const { app } = await onTwoServers(t);
  const restore = await dump(app.db);
  await app.register('moved');
  await move(app, 'moved', { mode: 'schema', server: 'eu' });
  await app.db.sql(`create database ${app.db.owner}_own owner ${app.db.owner}`);
  await app.register('named', { database: `${app.db.owner}_own` });
  const after = await restoreAndStart(t, app, restore);
  for (const id of ['moved', 'named']) t.match(await register(after, id), REFUSED, id);
});

await t.test('a server that is down holds up no registration on another', async (t) => {
  const { app, second } = await onTwoServers(t);
  await app.db.sql(`alter database ${second} connection limit 0`);
  t.match(await register(app, 'acme'), { status: 201 });
});

await t.test('a database that is out of reach is not replaced by an empty one', async (t) => {
  const app = await startApp(t, { modules, pool });
  const restore = await dump(app.db);
  await app.register('acme', { mode: 'database' });
  await inVault(app, 'acme', 'insert into papers (id) values (7)');
  const { placements } = await app.runtime.registry.tenants.byName('acme');
  const after = await restoreAndStart(t, app, restore);
  const limit = (store, to) =>
    after.db.sql(`alter database ${placements[store].database} connection limit ${to}`);
  const problems = (await findingsOf(after)).map(({ problem }) => problem);
  t.equal(problems.filter((text) => /private to the module vault/.test(text)).length, 1);

  await limit('main', 0);
  t.match(await register(after, 'acme'), { status: 503 });
  t.match(await register(after, 'other'), { status: 201 });
  await limit('main', -1);
  const run = await commandsOn(t, after);
  await after.app.close();
  await limit('vault', 0);
  t.match(await run('tenants', 'attach', 'acme'), { status: 1, stderr: /could not be searched/ });
  await limit('vault', -1);
  t.match(await run('tenants', 'attach', 'acme'), { status: 0 });
  const last = await startApp(t, { like: after });
  t.same(await inVault(last, 'acme', 'select id from papers'), [{ id: 7 }]);
});

await t.test('a migration gives the command for a tenant that has moved', async (t) => {
  const app = await startApp(t, { modules, pool });
  for (const mode of ['schema', 'database']) await app.register(mode, { mode });
  const restore = await dump(app.db);
  for (const id of ['schema', 'database']) await move(app, id, { mode: 'shared' });
  const after = await restoreAndStart(t, app, restore);
  const { failures } = (await migrate(after, { repair: true })).result;
  t.equal(failures.length, 2);
  for (const { target, cause } of failures) t.match(cause, `leasehold tenants attach ${target}`);
});
