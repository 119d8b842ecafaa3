import t from 'tap';
import { MODES, startApp } from '../../../support/app.ts';
import { dump } from '../../../support/dump.ts';
import { withParts } from '../../../support/postgres.ts';
import { inVault, vault } from '../../move/awkward.ts';
import { addNote, bodies, migrate, notes } from '../../../support/notes.ts';
import {
  attachIn,
  commandsOn,
  findingsOf,
  forgetAllDetails,
  pool,
  restoreAndStart,
} from './setup.ts';

const modules = [notes(), vault];

async function fill(app, id, fields) {
  await addNote(await app.register(id, fields), id);
  await inVault(app, id, `insert into papers (id) values (${id.length})`);
}

async function assertBack(t, app, id, original = id) {
  await addNote(app.as(id), 'z');
  t.same(await bodies(app.as(id)), [original, 'z'], id);
  t.same(await inVault(app, id, 'select id from papers'), [{ id: original.length }]);
}

await t.test(
  'doctor prints the commands that bring back the tenants of a later time',
  async (t) => {
    const app = await startApp(t, { modules, pool });
    const restore = await dump(app.db);
    await app.db.sql(`create schema given authorization ${app.db.owner}`);
    await app.db.sql(`create database ${app.db.owner}_given owner ${app.db.owner}`);
    const tenants = [
      ...MODES.map((mode) => [`Org.${mode}`, { mode, name: `A ${mode} one` }]),
      ['neighbour', {}],
      ['in-schema', { schema: 'given' }],
      ['in-database', { database: `${app.db.owner}_given` }],
    ];
    for (const [id, fields] of tenants) await fill(app, id, fields);
    const views = async ({ admin }) =>
      (await admin('GET', '/admin/tenants')).body.items.map((view) => ({
        ...view,
        createdAt: null,
      }));
    const expected = await views(app);
    const after = await restoreAndStart(t, app, restore);

    for (const mode of MODES) {
      const again = await after.admin('POST', '/admin/tenants', { id: `Org.${mode}` });
      t.match(again, {
        status: 409,
        body: { detail: /lost. Bring it back with `leasehold tenants attach/ },
      });
    }
    const run = await commandsOn(t, after);
    const { stdout } = await run('doctor');
    for (const command of new Set(stdout.match(/leasehold tenants attach .*/g)))
      t.match(await run(...attachIn(command)), { status: 0 }, command);
    t.same(await views(after), expected);
    for (const [id] of tenants) await assertBack(t, after, id);
    t.same(await findingsOf(after), []);

    for (const [id] of tenants) await after.admin('DELETE', `/admin/tenants/${id}?purge=true`);
    t.same(await findingsOf(after), []);
    t.same(await after.db.sql('table given.notes'), [], 'storage that was named is not dropped');
  },
);

await t.test('storage of release 0.1.0 is attached by its names alone', async (t) => {
  const app = await startApp(t, { modules, pool });
  const restore = await dump(app.db);
  for (const mode of MODES) await fill(app, mode, { mode });
  await forgetAllDetails(app);
  const after = await restoreAndStart(t, app, restore);
  const run = await commandsOn(t, after);
  const commands = new Set((await findingsOf(after)).map(({ command }) => command));
  for (const command of commands) t.match(await run(...attachIn(command)), { status: 0 }, command);
  const { items } = (await after.admin('GET', '/admin/tenants')).body;
  t.same(items.map(({ mode }) => mode).sort(), MODES.toSorted());
  for (const { id, mode } of items) await assertBack(t, after, id, mode);
});

await t.test('attach never gives a tenant the data of another', async (t) => {
  const app = await startApp(t, { modules, pool });
  await fill(app, 'known', { mode: 'schema' });
  const restore = await dump(app.db);
  for (const id of ['one', 'other']) await fill(app, id);
  const { key } = await app.runtime.registry.tenants.byName('one');
  const after = await restoreAndStart(t, app, restore);
  const run = await commandsOn(t, after);
  const { schema } = (await after.admin('GET', '/admin/tenants/known')).body;
  const attach = (id, ...args) => run('tenants', 'attach', id, '--server', 'main', ...args);
  t.match(await attach('known', '--uid', key), { status: 1, stderr: /another tenant/ });
  t.match(await attach('twin', '--schema', schema), { status: 1, stderr: /data of tenant known/ });
  t.match(await attach('one', '--schema', 'leasehold_shared'), {
    status: 1,
    stderr: /More than one.*--uid/,
  });
  t.match(await attach('one', '--database', 'absent'), { status: 1, stderr: /No data/ });
  t.match(await attach('one', '--uid', 'x'), { status: 2 });
  t.match(await attach('renamed', '--uid', key), { status: 0 });
  await assertBack(t, after, 'renamed', 'one');
  await assertBack(t, after, 'known');
  t.match((await after.admin('GET', '/admin/audit')).body.items[0], {
    action: 'attach',
    outcome: 'ok',
  });
});

await t.test('a tenant with a connection string is attached by that', async (t) => {
  const app = await startApp(t, { modules, pool });
  const restore = await dump(app.db);
  await app.db.sql(`create database ${app.db.owner}_far owner ${app.db.owner}`);
  const connectionString = withParts(app.db.url, { pathname: `${app.db.owner}_far` });
  await fill(app, 'far', { connectionString });
  const after = await restoreAndStart(t, app, restore);
  const run = await commandsOn(t, after);
  t.match(await run('tenants', 'attach', 'far', '--connection-string', connectionString), {
    status: 0,
  });
  await assertBack(t, after, 'far');
});

await t.test('a private database that the registry has lost is found, not made anew', async (t) => {
  const first = await startApp(t, { modules: [notes()], pool });
  for (const mode of MODES) await first.register(mode, { mode });
  const restore = await dump(first.db);
  await first.app.close();
  const app = await startApp(t, { like: first, modules });
  await migrate(app);
  for (const mode of MODES) await inVault(app, mode, 'insert into papers (id) values (1)');
  const after = await restoreAndStart(t, app, restore);
  t.match(await migrate(after), { status: 'succeeded' });
  for (const mode of MODES)
    t.same(await inVault(after, mode, 'select id from papers'), [{ id: 1 }], mode);
  t.same(await findingsOf(after), []);
});
