import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import t from 'tap';
import { eventually, MODES, startApp } from '../../../support/app.ts';
import { dump } from '../../../support/dump.ts';
import { ahead } from '../../move/awkward.ts';
import {
  addNote,
  bodies,
  exportArchive,
  importArchive,
  move,
  notes,
} from '../../../support/notes.ts';
import { findingsOf, lastOperation, pool, restoreAndStart } from './setup.ts';

const seeded = {
  ...notes(),
  seed: ({ em }) => em.execute(`insert into notes (body) values ('seed')`),
};
const start = (t) => startApp(t, { modules: [seeded], pool });

/** Dumps the registry just before the next call of one of its methods. */
function dumpBefore(t, { db }, object, method) {
  let restore;
  ahead(t, object, method, async () => (restore = await dump(db)));
  return () => restore();
}

/** As if release 0.1.0 had made the storage, which kept no details. */
const forgetDetails = async ({ db, runtime }, id) => {
  const { database } = (await runtime.registry.tenants.byName(id)).placements.main;
  await db.sql('delete from leasehold_catalog.resident_details', undefined, database);
};

for (const mode of MODES) {
  await t.test(`a dump from the registration of a ${mode} tenant`, async (t) => {
    const app = await start(t);
    const restore = dumpBefore(t, app, app.runtime.registry.placements, 'update');
    await addNote(await app.register('acme', { mode, aliases: ['org_1'] }), 'later');
    const tenantsFile = join(t.testdir(), 'tenants.json');
    await writeFile(tenantsFile, JSON.stringify([{ id: 'acme', mode }]));
    const after = await restoreAndStart(t, app, restore, { tenantsFile });
    t.same(await bodies(after.as('org_1')), ['later', 'seed']);
    t.same(await findingsOf(after), []);
  });

  await t.test(`registering it again, on an instance that ran through the restore`, async (t) => {
    const app = await start(t);
    const restore = dumpBefore(t, app, app.runtime.registry.tenants, 'update');
    await addNote(await app.register('acme', { mode }), 'later');
    await restore();
    t.match(await findingsOf(app), [{ command: /^leasehold tenants attach acme / }]);
    const again = await app.admin('POST', '/admin/tenants', { id: 'acme', mode });
    t.match(again, { status: 409, body: { code: 'TENANT_EXISTS' } });
    t.same(await bodies(app.as('acme')), ['later', 'seed']);
  });

  for (const [moment, at] of [
    ['was queued', ({ operations }) => [operations.quota, 'use']],
    ['was loading', ({ registry }) => [registry.tenants, 'update']],
  ]) {
    await t.test(`a dump from when the import of a ${mode} tenant ${moment}`, async (t) => {
      const app = await start(t);
      await addNote(await app.register('original'), 'archived');
      const { rawPayload } = await exportArchive(app, 'original');
      const restore = dumpBefore(t, app, ...at(app.runtime));
      await importArchive(app, rawPayload, { id: 'acme', mode });
      await addNote(app.as('acme'), 'later');
      const after = await restoreAndStart(t, app, restore);
      t.same(await bodies(after.as('acme')), ['archived', 'later', 'seed']);
      t.match(await lastOperation(after), { kind: 'import', status: 'succeeded' });
      t.same(await findingsOf(after), []);
    });
  }
}

await t.test('a tenant that has moved since its registration was dumped', async (t) => {
  const app = await start(t);
  const restore = dumpBefore(t, app, app.runtime.registry.tenants, 'update');
  await addNote(await app.register('acme', { mode: 'schema' }), 'later');
  await move(app, 'acme', { mode: 'database' });
  const after = await restoreAndStart(t, app, restore);
  t.same(await bodies(after.as('acme')), ['later', 'seed']);
});

await t.test('an instance recovers such a tenant when the registry comes back', async (t) => {
  const app = await start(t);
  const restore = dumpBefore(t, app, app.runtime.registry.tenants, 'update');
  await addNote(await app.register('acme'), 'later');
  await restore();
  await app.db.sql(`select pg_terminate_backend(pid) from pg_stat_activity
    where datname = current_database() and application_name = 'leasehold-registry'`);
  await eventually(async () => (await app.admin('GET', '/admin/tenants/acme')).status === 200);
  t.same(await bodies(app.as('acme')), ['later', 'seed']);
});

await t.test('storage of release 0.1.0 counts as having served', async (t) => {
  const app = await start(t);
  const restore = dumpBefore(t, app, app.runtime.registry.tenants, 'update');
  await addNote(await app.register('acme', { mode: 'database' }), 'later');
  await forgetDetails(app, 'acme');
  t.same(await bodies((await restoreAndStart(t, app, restore)).as('acme')), ['later', 'seed']);
});

for (const [what, change, expected] of [
  [
    'was written to is kept',
    `insert into notes (body) values ('later')`,
    ['archived', 'later', 'seed'],
  ],
  ['lacks a table is done again', 'delete from notes', ['archived', 'seed']],
]) {
  await t.test(`an import of release 0.1.0 that ${what}`, async (t) => {
    const app = await start(t);
    await addNote(await app.register('original'), 'archived');
    const { rawPayload } = await exportArchive(app, 'original');
    const restore = dumpBefore(t, app, app.runtime.registry.tenants, 'update');
    await importArchive(app, rawPayload, { id: 'acme', mode: 'schema' });
    await app.withTenant('acme', ({ em }) => em.execute(change));
    await forgetDetails(app, 'acme');
    const after = await restoreAndStart(t, app, restore);
    t.same(await bodies(after.as('acme')), expected);
    t.same(await findingsOf(after), []);
  });
}
