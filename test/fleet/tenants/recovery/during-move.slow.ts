import t from 'tap';
import { Transfer } from '../../../../src/storage/copy/transfer.ts';
import { startApp } from '../../../support/app.ts';
import { dump, REGISTRY_SCHEMAS } from '../../../support/dump.ts';
import { commandsFor } from '../../../support/instance.ts';
import { ahead, inVault, vault } from '../../move/awkward.ts';
import { addNote, bodies, move, notes, sqlIn } from '../../../support/notes.ts';
import { attachIn, findingsOf, lastOperation, pool, restoreAndStart } from './setup.ts';

const modules = [notes(), vault];

/** Dumps at some point of a move of `acme`, lets the move finish, and writes. */
async function dumpedDuringMove(t, from, to, { when, schemas } = {}) {
  const app = await startApp(t, { modules, pool });
  await addNote(await app.register('neighbour'), 'next door');
  const acme = await app.register('acme', { mode: from });
  await addNote(acme, 'before');
  let restore;
  const [object, method] = when?.(app) ?? [Transfer.prototype, 'verify'];
  ahead(t, object, method, async () => (restore = await dump(app.db, schemas)));
  t.match(await move(app, 'acme', { mode: to }), { status: 'succeeded' });
  await addNote(acme, 'later');
  await inVault(app, 'acme', 'insert into papers (id) values (7)');
  return { app, restore };
}

async function assertWhole(t, app, mode) {
  await addNote(app.as('acme'), 'restored');
  t.same(await bodies(app.as('acme')), ['before', 'later', 'restored']);
  t.same(await inVault(app, 'acme', 'select id from papers'), [{ id: 7 }]);
  t.same(await bodies(app.as('neighbour')), ['next door']);
  t.match((await app.admin('GET', '/admin/tenants/acme')).body, { mode, pendingMigrations: 0 });
}

for (const [from, to] of [
  ['shared', 'schema'],
  ['schema', 'database'],
  ['database', 'shared'],
]) {
  await t.test(`a dump from the middle of a move from ${from} to ${to}`, async (t) => {
    const { app, restore } = await dumpedDuringMove(t, from, to);
    const after = await restoreAndStart(t, app, restore);
    await assertWhole(t, after, to);
    t.match(await lastOperation(after), { status: 'succeeded', result: { tidy: true } });
    t.same(await findingsOf(after), []);
  });

  await t.test(`a dump from when that move was only queued`, async (t) => {
    const when = ({ runtime }) => [runtime.operations.quota, 'use'];
    const { app, restore } = await dumpedDuringMove(t, from, to, { when });
    const after = await restoreAndStart(t, app, restore);
    await assertWhole(t, after, to);
    t.match(await lastOperation(after), { status: 'succeeded' });
    t.same(await findingsOf(after), []);
  });

  await t.test(`a dump from before that move gives 503 with a command that mends it`, async (t) => {
    const when = ({ runtime }) => [runtime.operations, 'submit'];
    const { app, restore } = await dumpedDuringMove(t, from, to, { when });
    const after = await restoreAndStart(t, app, restore);
    const { status, body } = await after.as('acme')('GET', '/v1/notes');
    t.equal(status, 503);
    const commands = (await findingsOf(after)).flatMap(({ command }) => command ?? []);
    t.match(commands[0], /^leasehold tenants attach acme --server main --/);
    const run = await commandsFor(t, after, { modules: [`${import.meta.dirname}/modules.ts`] });
    for (const advice of to === 'schema' ? commands : [body.detail])
      t.match(await run(...attachIn(advice)), { status: 0 });
    await assertWhole(t, after, to);
    t.same(await findingsOf(after), []);
  });
}

await t.test('a dump of the schema leasehold alone, without the jobs and the moves', async (t) => {
  const { app, restore } = await dumpedDuringMove(t, 'shared', 'database', {
    schemas: ['leasehold'],
  });
  await assertWhole(t, await restoreAndStart(t, app, restore), 'database');
});

await t.test('the tenant has moved again since', async (t) => {
  const { app, restore } = await dumpedDuringMove(t, 'shared', 'schema');
  await move(app, 'acme', { mode: 'database' });
  const after = await restoreAndStart(t, app, restore);
  t.same(await bodies(after.as('acme')), ['before', 'later']);
  t.same(await inVault(after, 'acme', 'select id from papers'), [{ id: 7 }]);
  t.same(await findingsOf(after), []);
});

await t.test('a source that is restored with the registry gives way, and is kept', async (t) => {
  const schemas = [...REGISTRY_SCHEMAS, 'leasehold_catalog', 'leasehold_shared'];
  const { app, restore } = await dumpedDuringMove(t, 'shared', 'database', { schemas });
  const after = await restoreAndStart(t, app, restore);
  await assertWhole(t, after, 'database');
  t.match(await lastOperation(after), { result: { tidy: false, untidy: /is kept/ } });
  const shared = await after.db.sql('select body from leasehold_shared.notes order by 1');
  t.same(shared, [{ body: 'before' }, { body: 'next door' }]);
});

await t.test('a source stays if the target that the registry names is gone', async (t) => {
  const app = await startApp(t, { modules: [notes()], pool });
  await addNote(await app.register('acme', { mode: 'schema' }), 'only here');
  const { schema } = (await app.runtime.registry.tenants.byName('acme')).placements.main;
  // The registry has just switched when the target loses the tenant.
  const { query } = app.runtime.registry.database;
  app.runtime.registry.database.query = async function (text, values) {
    if (text.includes(`coalesce(outcome, 'abandoned')`))
      await sqlIn(
        app,
        'acme',
        `delete from leasehold_catalog.residents where schema = 'leasehold_shared'`,
      );
    return query.call(this, text, values);
  };
  t.match(await move(app, 'acme', { mode: 'shared' }), {
    result: { tidy: false, untidy: /last copy/ },
  });
  t.same(await app.db.sql(`select body from ${schema}.notes`), [{ body: 'only here' }]);
});
