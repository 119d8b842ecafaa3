import t from 'tap';
import { startApp } from '../../../support/app.ts';
import { dump, REGISTRY_SCHEMAS } from '../../../support/dump.ts';
import { vault } from '../../move/awkward.ts';
import { addNote, bodies, move, notes } from '../../../support/notes.ts';
import { attachIn, commandsOn, findingsOf, pool, restoreAndStart } from './setup.ts';

/** Both copies of `acme` have a note of their own. It serves from its database, and the shared one is kept. */
async function withKeptCopy(t) {
  const first = await startApp(t, { modules: [notes(), vault], pool });
  await addNote(await first.register('acme', { mode: 'schema' }), 'before');
  // The stand-in for pg_dump needs the tables of moves to exist when it dumps.
  await move(first, 'acme', { mode: 'shared' });
  const everything = [...REGISTRY_SCHEMAS, 'leasehold_catalog', 'leasehold_shared'];
  const restore = await dump(first.db, everything);
  await move(first, 'acme', { mode: 'database' });
  await addNote(first.as('acme'), 'in database');
  const { database } = (await first.runtime.registry.tenants.byName('acme')).placements.main;
  const app = await restoreAndStart(t, first, restore);
  await addNote(app.as('acme'), 'in shared');
  const run = await commandsOn(t, app);
  const attachDatabase = () => run('tenants', 'attach', 'acme', '--database', database);
  t.match(await attachDatabase(), { status: 0 });
  return { app, run, attachDatabase };
}

await t.test('a move does not overwrite a kept copy', async (t) => {
  const { app } = await withKeptCopy(t);
  t.match(await move(app, 'acme', { mode: 'shared' }), {
    status: 'failed',
    error: { message: /kept copy.*leasehold doctor/ },
  });
  t.same(await app.db.sql('select body from leasehold_shared.notes order by 1'), [
    { body: 'before' },
    { body: 'in shared' },
  ]);
  const [{ sql }] = await findingsOf(app);
  await app.db.sql(sql);
  t.match(await move(app, 'acme', { mode: 'shared' }), { status: 'succeeded' });
  t.same(await bodies(app.as('acme')), ['before', 'in database']);
  t.same(await findingsOf(app), []);
});

await t.test('a wrong attach is undone by naming the kept copy', async (t) => {
  const { app, run, attachDatabase } = await withKeptCopy(t);
  const { key } = await app.runtime.registry.tenants.byName('acme');
  t.match(await run('tenants', 'attach', 'acme', '--server', 'main', '--uid', key), { status: 0 });
  t.same(await bodies(app.as('acme')), ['before', 'in shared']);
  t.match(await attachDatabase(), { status: 0 });
  t.same(await bodies(app.as('acme')), ['before', 'in database']);
  const [{ remedy }] = await findingsOf(app);
  t.match(await run(...attachIn(remedy)), { status: 0 });
  t.same(await bodies(app.as('acme')), ['before', 'in shared']);
});
