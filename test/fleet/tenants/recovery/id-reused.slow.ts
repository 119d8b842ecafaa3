import t from 'tap';
import { MODES, startApp } from '../../../support/app.ts';
import { dump } from '../../../support/dump.ts';
import { inVault, vault } from '../../move/awkward.ts';
import {
  addNote,
  bodies,
  exportArchive,
  importArchive,
  migrate,
  move,
  notes,
} from '../../../support/notes.ts';
import {
  attachIn,
  commandsOn,
  findingsOf,
  forgetAllDetails,
  pool,
  restoreAndStart,
} from './setup.ts';

const remove = (app, id, query = '') => app.admin('DELETE', `/admin/tenants/${id}${query}`);
const bringBack = (app, id, as) => app.admin('POST', `/admin/tenants/${id}/restore`, { as });
const statusOf = async (app, id) => (await app.as(id)('GET', '/v1/notes')).status;

/** A deployment whose dump has `acme`, the old customer, and `beta`. */
async function dumped(t, fields = {}) {
  const app = await startApp(t, { modules: [notes(), vault], pool });
  await addNote(await app.register('acme', fields), 'old');
  await inVault(app, 'acme', 'insert into papers (id) values (1)');
  await addNote(await app.register('beta'), 'new');
  return { app, restore: await dump(app.db) };
}

async function assertMended(t, app) {
  const { status, body } = await app.as('acme')('GET', '/v1/notes');
  t.equal(status, 503);
  const run = await commandsOn(t, app);
  t.match(await run(...attachIn(body.detail)), { status: 0 });
  t.same(await bodies(app.as('acme')), ['new']);
  t.match(await bringBack(app, 'acme', 'former'), { status: 200 });
  t.same(await bodies(app.as('former')), ['old']);
  t.same(await inVault(app, 'former', 'select id from papers'), [{ id: 1 }]);
  t.same(await findingsOf(app), []);
}

for (const mode of MODES) {
  await t.test(`a new tenant never reads the ${mode} tenant that had its id`, async (t) => {
    const { app, restore } = await dumped(t, { mode });
    await remove(app, 'acme');
    await addNote(await app.register('acme', { mode }), 'new');
    await assertMended(t, await restoreAndStart(t, app, restore));
  });
}

for (const [how, takeId] of Object.entries({
  async 'an import'(app) {
    const { rawPayload } = await exportArchive(app, 'beta');
    await importArchive(app, rawPayload, { id: 'acme' });
  },
  async 'a restore under another id'(app) {
    await remove(app, 'beta');
    await bringBack(app, 'beta', 'acme');
  },
  async 'release 0.1.0, followed by a repair'(app) {
    await addNote(await app.register('acme'), 'new');
    const reopen = `update leasehold_catalog.residents set state = 'active'`;
    const { database } = (await app.runtime.registry.tenants.byName('acme')).placements.vault;
    for (const name of [undefined, database]) await app.db.sql(reopen, undefined, name);
    await forgetAllDetails(app);
    await migrate(app, { repair: true });
  },
})) {
  await t.test(`the id was taken by ${how}`, async (t) => {
    const { app, restore } = await dumped(t);
    await remove(app, 'acme');
    await takeId(app);
    await assertMended(t, await restoreAndStart(t, app, restore));
  });
}

await t.test('the old tenant had moved, and doctor gives the new one its id', async (t) => {
  const { app, restore } = await dumped(t);
  await move(app, 'acme', { mode: 'schema' });
  await remove(app, 'acme');
  await addNote(await app.register('acme', { mode: 'database' }), 'new');
  const after = await restoreAndStart(t, app, restore);
  const commands = (await findingsOf(after)).flatMap(({ command }) => command ?? []);
  t.ok(commands.length > 0);
  for (const command of commands) t.match(command, /attach acme --server main --database/);
  t.match(await remove(after, 'acme', '?purge=true'), { status: 409 });
  await assertMended(t, after);
});

await t.test('an alias of a deleted tenant was given to another', async (t) => {
  const { app, restore } = await dumped(t, { aliases: ['org_1'] });
  await remove(app, 'acme');
  await app.admin('PATCH', '/admin/tenants/beta', { aliases: ['org_1'] });
  const after = await restoreAndStart(t, app, restore);
  t.equal(await statusOf(after, 'org_1'), 503);
  t.match(await remove(after, 'acme', '?purge=true'), { status: 409 });
  const run = await commandsOn(t, after);
  t.match(await run('tenants', 'attach', 'acme'), { status: 1, stderr: /tenants remove acme/ });
  await remove(after, 'acme');
  await bringBack(after, 'acme', 'acme');
  t.same(await bodies(after.as('acme')), ['old']);
});

await t.test(
  'a tenant that was restored under another id does not serve under its old one',
  async (t) => {
    const { app, restore } = await dumped(t);
    await remove(app, 'acme');
    await bringBack(app, 'acme', 'former');
    await addNote(await app.register('acme'), 'new');
    const after = await restoreAndStart(t, app, restore);
    t.match(await after.as('acme')('GET', '/v1/notes'), {
      status: 503,
      body: { detail: /tenants attach acme/ },
    });
    const run = await commandsOn(t, after);
    for (const command of new Set((await findingsOf(after)).map(({ command }) => command)))
      t.match(await run(...attachIn(command)), { status: 0 }, command);
    t.same(await bodies(after.as('acme')), ['new']);
    t.same(await bodies(after.as('former')), ['old']);
    t.same(await findingsOf(after), []);
  },
);

await t.test('a tenant can be restored under one id after another', async (t) => {
  const { app } = await dumped(t);
  let id = 'acme';
  for (const next of ['second', 'third', 'acme']) {
    await remove(app, id);
    await bringBack(app, id, next);
    id = next;
    t.same(await bodies(app.as(id)), ['old'], id);
  }
});

await t.test('closed storage is not restored once a purge has begun on it', async (t) => {
  const { app } = await dumped(t, { mode: 'schema' });
  const { key } = await app.runtime.registry.tenants.byName('acme');
  await remove(app, 'acme');
  await app.register('acme');
  // The first step of a purge, in every release.
  await app.db.sql(`update leasehold_catalog.residents set state = 'fenced' where tenant = $1`, [
    key,
  ]);
  t.match(await bringBack(app, 'acme', 'former'), { status: 409 });
  await remove(app, 'acme');
  t.match(await remove(app, 'acme', '?purge=true'), { status: 204 });
  t.same(await findingsOf(app), []);
});
