import t from 'tap';
import { startApp } from '../../../support/app.ts';
import { dump } from '../../../support/dump.ts';
import { ahead, vault } from '../../move/awkward.ts';
import {
  addNote,
  bodies,
  byHand,
  exportArchive,
  importArchive,
  move,
  notes,
} from '../../../support/notes.ts';
import { attachIn, commandsOn, findingsOf, lastOperation, pool, restoreAndStart } from './setup.ts';

const start = (t) => startApp(t, { modules: [notes(), vault], pool });
const purge = (app) => app.admin('DELETE', '/admin/tenants/acme?purge=true');

for (const [from, to] of [
  ['schema', 'database'],
  ['database', 'shared'],
  ['shared', 'schema'],
]) {
  await t.test(`a purge does not miss a move from ${from} to ${to}`, async (t) => {
    const app = await start(t);
    await addNote(await app.register('acme', { mode: from }), 'secret');
    const restore = await dump(app.db);
    await move(app, 'acme', { mode: to });
    const after = await restoreAndStart(t, app, restore);
    const { status, body } = await purge(after);
    t.equal(status, 409);
    const run = await commandsOn(t, after);
    t.match(await run(...attachIn(body.detail)), { status: 0 });
    t.match(await purge(after), { status: 204 });
    t.same(await findingsOf(after), []);
  });
}

await t.test('a purge that the registry has forgotten can be repeated', async (t) => {
  const app = await start(t);
  await app.register('acme', { mode: 'database' });
  const restore = await dump(app.db);
  await purge(app);
  const after = await restoreAndStart(t, app, restore);
  t.match(await purge(after), { status: 204 });
  t.same(await findingsOf(after), []);
});

await t.test('a tenant serves on when its purge is refused for a view', async (t) => {
  const app = await start(t);
  await addNote(await app.register('acme', { mode: 'schema' }), 'kept');
  await byHand(app, 'acme', 'create view public.report as select body from notes');
  t.match(await purge(app), { status: 409, body: { detail: /public.report/ } });
  t.same(await bodies(app.as('acme')), ['kept']);
});

await t.test('it serves on too when the view is on the copy that a move has left', async (t) => {
  const app = await start(t);
  await addNote(await app.register('acme', { mode: 'schema' }), 'kept');
  const { schema } = (await app.runtime.registry.tenants.byName('acme')).placements.main;
  const { query } = app.runtime.registry.database;
  // The view appears just after the switch.
  app.runtime.registry.database.query = async function (text, values) {
    if (text.includes(`coalesce(outcome, 'abandoned')`))
      await app.db.sql(`create or replace view public.report as table ${schema}.notes`);
    return query.call(this, text, values);
  };
  t.match(await move(app, 'acme', { mode: 'shared' }), { result: { tidy: false } });
  t.match(await purge(app), { status: 409, body: { detail: /public.report/ } });
  t.same(await bodies(app.as('acme')), ['kept']);
});

for (const [moment, at] of [
  ['was queued', ({ operations }) => [operations.quota, 'use']],
  ['was loading', ({ registry }) => [registry.tenants, 'update']],
]) {
  await t.test(`an import that ${moment} does not bring a purged tenant back`, async (t) => {
    const app = await start(t);
    await addNote(await app.register('original'), 'erased');
    const { rawPayload } = await exportArchive(app, 'original');
    let restore;
    const [object, method] = at(app.runtime);
    ahead(t, object, method, async () => (restore = await dump(app.db)));
    await importArchive(app, rawPayload, { id: 'acme', mode: 'database' });
    await purge(app);
    const after = await restoreAndStart(t, app, restore);
    t.equal((await after.as('acme')('GET', '/v1/notes')).status, 403);
    t.match(await lastOperation(after), { status: 'failed', error: { message: /purged/ } });
    t.match(await importArchive(after, rawPayload, { id: 'acme' }), { status: 'succeeded' });
    t.same(await findingsOf(after), []);
  });
}
