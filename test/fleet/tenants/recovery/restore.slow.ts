import t from 'tap';
import { MODES, startApp } from '../../../support/app.ts';
import { dump } from '../../../support/dump.ts';
import { commandsFor } from '../../../support/instance.ts';
import { ahead } from '../../move/awkward.ts';
import { addNote, bodies, byHand, doubled, migrate, notes } from '../../../support/notes.ts';
import { lastOperation, restoreAndStart } from './setup.ts';

const app = await startApp(t, { modules: [`${import.meta.dirname}/../../../support/notes.ts`] });
const { admin } = app;
const remove = (id, query = '') => admin('DELETE', `/admin/tenants/${id}${query}`);
const restore = (id, body?) => admin('POST', `/admin/tenants/${id}/restore`, body);
const deleted = async (query = '') =>
  (await admin('GET', `/admin/tenants?status=deleted${query}`)).body;

for (const mode of MODES) {
  await t.test(`a deleted ${mode} tenant is listed, and comes back as it was`, async (t) => {
    const fields = { mode, name: 'Acme', aliases: [`org_${mode}`], limits: { maxContexts: 3 } };
    await addNote(await app.register(mode, fields), 'kept');
    const before = (await admin('GET', `/admin/tenants/${mode}`)).body;
    await remove(mode);
    t.equal((await app.as(mode)('GET', '/v1/notes')).status, 403);
    const { items } = await deleted(`&search=${mode}`);
    t.match(items, [{ id: mode, status: 'deleted', uid: /^[\w-]{36}$/, deletedAt: /^20/ }]);
    t.match(await restore(mode), { status: 200, body: before });
    t.same(await bodies(app.as(`org_${mode}`)), ['kept']);
    t.same((await deleted(`&search=${mode}`)).items, []);
    t.match(await restore(mode), { status: 409, body: { code: 'TENANT_EXISTS' } });
  });
}

await t.test('tenants that had one id are told apart', async (t) => {
  for (const note of ['first', 'second', 'third']) {
    await addNote(await app.register('again', { aliases: ['org_again'] }), note);
    if (note !== 'third') await remove('again');
  }
  const first = await deleted('&search=again&limit=1');
  const second = await deleted(`&search=again&limit=1&cursor=${first.nextCursor}`);
  t.not(first.items[0].uid, second.items[0].uid);
  t.equal(second.nextCursor, null);
  t.match(await restore('again'), { status: 409, body: { code: 'TENANT_EXISTS' } });
  t.match(await restore('again', { as: 'AGAIN' }), {
    status: 409,
    body: { code: 'TENANT_EXISTS' },
  });
  t.match(await restore('again', { as: 'oldest', uid: first.items[0].uid }), { status: 200 });
  t.same((await restore('again', { as: 'middle' })).body.aliases, []);
  for (const [id, note] of Object.entries({
    oldest: 'first',
    middle: 'second',
    org_again: 'third',
  }))
    t.same(await bodies(app.as(id)), [note]);
});

await t.test('a suspension lasts, and an alias stays with who has it now', async (t) => {
  await app.register('asleep', { aliases: ['free', 'taken'] });
  await admin('PATCH', '/admin/tenants/asleep', { status: 'suspended' });
  await remove('asleep');
  await app.register('newcomer', { aliases: ['taken'] });
  const { body } = await restore('asleep');
  t.same([body.status, body.aliases], ['suspended', ['free']]);
  t.equal((await admin('GET', '/admin/tenants/taken')).body.id, 'newcomer');
  t.match((await admin('GET', '/admin/tenants?status=suspended')).body.items, { length: 1 });
});

await t.test('what is purged or unknown cannot be restored', async (t) => {
  await app.register('purged');
  await remove('purged', '?purge=true');
  t.same((await deleted('&search=purged')).items, []);
  for (const id of ['purged', 'never']) t.equal((await restore(id)).status, 404);
  for (const body of [{ as: 'no good' }, { id: 'x' }, { uid: '1' }])
    t.equal((await restore('purged', body)).status, 400);
});

await t.test('the commands list and restore', async (t) => {
  await addNote(await app.register('typed'), 'kept');
  await remove('typed');
  const run = await commandsFor(t, app);
  t.match((await run('tenants', 'list', '--deleted')).stdout, /DELETED AT +UID\ntyped /);
  t.match(await run('tenants', 'restore', 'typed', '--as', 'retyped', '--json'), {
    json: { id: 'retyped' },
  });
  t.same(await bodies(app.as('retyped')), ['kept']);
});

await t.test('a restored tenant gets the migrations that it has missed', async (t) => {
  const older = await startApp(t, { modules: [notes()] });
  for (const [id, note] of Object.entries({ good: '21', bad: 'words' })) {
    await addNote(await older.register(id, { mode: 'schema' }), note);
    await older.admin('DELETE', `/admin/tenants/${id}`);
  }
  const newer = await startApp(t, { like: older, modules: [notes(doubled)] });
  await migrate(newer);
  const back = async (id) => (await newer.admin('POST', `/admin/tenants/${id}/restore`)).body;
  t.match(await back('good'), { pendingMigrations: 0 });
  t.match((await newer.as('good')('GET', '/v1/notes')).body, [{ doubled: 42 }]);
  t.match(await back('bad'), { status: 'active', pendingMigrations: 1 });
});

await t.test(
  'a purge in a restored registry spares a tenant that was restored since',
  async (t) => {
    const own = await startApp(t, { modules: [notes()] });
    await addNote(await own.register('acme', { mode: 'schema' }), 'kept');
    await byHand(own, 'acme', 'create view public.report as select body from notes');
    await own.admin('DELETE', '/admin/tenants/acme');
    let restoreRegistry;
    ahead(
      t,
      own.runtime.operations.quota,
      'use',
      async () => (restoreRegistry = await dump(own.db)),
    );
    t.equal((await own.admin('DELETE', '/admin/tenants/acme?purge=true')).status, 409);
    t.equal((await own.admin('POST', '/admin/tenants/acme/restore')).status, 200);
    await own.db.sql('drop view public.report');
    const after = await restoreAndStart(t, own, restoreRegistry);
    t.match(await lastOperation(after), {
      status: 'failed',
      error: { message: /was restored after/ },
    });
    t.equal((await after.admin('POST', '/admin/tenants/acme/restore')).status, 200);
    t.same(await bodies(after.as('acme')), ['kept']);
  },
);
