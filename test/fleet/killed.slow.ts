import { PassThrough, Readable } from 'node:stream';
import t from 'tap';
import { Admin } from '../../src/fleet/admin/admin.ts';
import { eventually, MODES, startApp } from '../support/app.ts';
import { spawnInstance } from '../support/instance.ts';
import { bodies, notes } from '../support/notes.ts';

const modules = [new URL('../support/notes-stopping.ts', import.meta.url).pathname];

/** Sends one admin request to an instance that is killed with SIGKILL at that point. */
async function killedAt(t, like, point, ...request) {
  const { exited, admin } = await spawnInstance(t, like, { modules }, { KILL_AT: point });
  await admin(...request).catch(() => {});
  t.equal((await exited)[1], 'SIGKILL');
}

async function ended({ admin }) {
  return eventually(async () => {
    const [latest] = (await admin('GET', '/admin/operations')).body.items;
    return latest.finishedAt && latest;
  }, 30_000);
}

for (const point of [
  'queued',
  'taken',
  'in a transaction',
  'outside a transaction',
  'before the mirror',
  'between placements',
  'in the seed',
  'after the seed',
  'before the report',
]) {
  await t.test(`a migration that is killed ${point} is finished, each step once`, async (t) => {
    const old = await startApp(t, { modules: [notes()] });
    for (const mode of MODES)
      await (
        await old.register(mode, { mode })
      )('POST', '/v1/notes', { body: mode });
    await killedAt(t, old, point, 'POST', '/admin/migrations', {});
    for (const mode of MODES)
      t.match((await bodies(old.as(mode)))[0], /^s|^d/, 'old code serves on');

    const next = await startApp(t, { like: old, modules });
    t.match(await ended(next), { status: 'succeeded', result: { migrated: 4, remaining: 0 } });
    for (const mode of MODES) t.same(await bodies(next.as(mode)), [`${mode}+`, 'seed'].sort());
  });
}

const survivor = await startApp(t, { modules });
const { db } = survivor;
const storage = (id) =>
  db.sql(
    `select from pg_namespace where starts_with(nspname, $1) union all
     select from pg_database where starts_with(datname, $1) and datdba = $2::regrole`,
    [`leasehold_${id}_`, db.owner],
  );

for (const [n, [mode, point]] of [
  ['shared', 'in a transaction'],
  ['shared', 'after the seed'],
  ['schema', 'after the record'],
  ['schema', 'in the seed'],
  ['database', 'in a transaction'],
  ['database', 'before the mirror'],
].entries()) {
  await t.test(`a ${mode} registration that is killed ${point} can be repeated`, async (t) => {
    const id = `t${n}`;
    await killedAt(t, survivor, point, 'POST', '/admin/tenants', { id, mode });
    t.match(await survivor.as(id)('GET', '/v1/notes'), { body: { code: 'TENANT_UNKNOWN' } });
    t.equal((await survivor.admin('GET', `/admin/tenants/${id}`)).status, 404);
    t.same(await bodies(await survivor.register(id, { mode })), ['seed']);
    t.equal((await storage(id)).length, mode === 'shared' ? 0 : 1, 'the first attempt is cleared');
    const ofNobody = `select from leasehold_shared.notes where tenant_id not in (
      select key from leasehold.tenants where status = 'active')`;
    if (mode === 'shared') t.same(await db.sql(ofNobody), [], 'and so are its rows');
  });
}

await t.test('a running instance finishes the purge of one that is killed', async (t) => {
  await survivor.register('purged', { mode: 'database' });
  await survivor.register('spared', { mode: 'database' });
  // The survivor takes no operations for now, so the instance that will be killed takes the purge.
  const store = survivor.runtime.registry.operations;
  store.take = async () => undefined;
  await killedAt(t, survivor, 'after the removal', 'DELETE', '/admin/tenants/purged?purge=true');
  delete store.take;
  t.match(await ended(survivor), { kind: 'purge', status: 'succeeded', attempts: 2 });
  t.same(await storage('purged'), []);
  t.same(await bodies(survivor.as('spared')), ['seed']);
});

for (const point of ['after the record', 'after the seed', 'before the report']) {
  await t.test(`an import that is killed ${point} makes one tenant`, async (t) => {
    const id = point.split(' ').at(-1);
    await survivor.register(`original-${id}`);
    const output = new PassThrough();
    const admin = new Admin(survivor.runtime, { actor: 'test', trusted: false });
    const [chunks] = await Promise.all([output.toArray(), admin.export(`original-${id}`, output)]);
    const store = survivor.runtime.registry.operations;
    store.take = async () => undefined;
    await admin.import(Readable.from(chunks), { id, mode: 'schema' });
    const doomed = spawnInstance(t, survivor, { modules }, { KILL_AT: point });
    // It takes the import as it starts, and may not live to listen.
    await doomed.then(
      ({ exited }) => exited,
      () => {},
    );
    delete store.take;
    t.match(await ended(survivor), { kind: 'import', status: 'succeeded', attempts: 2 });
    t.same(await bodies(survivor.as(id)), ['seed']);
    t.equal((await storage(id)).length, 1);
  });
}
