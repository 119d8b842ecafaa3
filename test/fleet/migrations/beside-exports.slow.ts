import { once } from 'node:events';
import { get } from 'node:http';
import t from 'tap';
import { eventually, MODES, startApp } from '../../support/app.ts';
import { performance } from '../../../src/timers.ts';
import { holdTimers } from '../../support/hold-timers.ts';
import { addNote, gate, migrate, notes, sqlIn } from '../../support/notes.ts';

const added = { name: '002-added', up: 'alter table notes add added int' };

/** A tenant of each mode, named after it. The notes of `large` overfill a socket's buffers. */
async function fleet(t, large) {
  const app = await startApp(t, { modules: [notes()] });
  for (const mode of MODES) await app.register(mode, { mode });
  await app.register('neighbour', { mode: 'shared' });
  const { key } = await app.runtime.registry.tenants.byName(large);
  await sqlIn(
    app,
    large,
    `insert into notes (tenant_id, body)
     select '${key}', (select string_agg(encode(sha512((n * 1000 + m)::text::bytea), 'base64'), '')
       from generate_series(1, 400) m) from generate_series(1, 600) n`,
  );
  return app;
}

/** Begins a download, and reads none of it until `finish` is called. */
async function download(t, app, id) {
  const headers = { authorization: `Bearer ${await app.issuer.adminToken()}` };
  const request = get(`${await app.listen()}/admin/tenants/${id}/export`, {
    headers,
    agent: false,
  });
  const [response] = await once(request, 'response');
  t.teardown(() => void request.destroy());
  return { finish: () => response.toArray() };
}

async function startMigration(app, options) {
  const { id } = (await app.admin('POST', '/admin/migrations', options)).body;
  const read = async () => (await app.admin('GET', `/admin/operations/${id}`)).body;
  return {
    waiting: () => eventually(async () => /waiting/.test((await read()).progress?.phase)),
    ended: () => app.runtime.operations.wait(id),
  };
}

const behind = async (app) => (await app.admin('GET', '/admin/migrations')).body.behind;

for (const mode of MODES) {
  await t.test(`a migration does a ${mode} tenant that is being exported last`, async (t) => {
    const old = await fleet(t, mode);
    const next = await startApp(t, { like: old, modules: [notes(added)] });
    const { finish } = await download(t, old, mode);
    const migration = await startMigration(next, { concurrency: 1 });
    await migration.waiting();
    t.equal(await behind(next), mode === 'shared' ? 2 : 1, 'the others are done');
    await addNote(old.as('neighbour'), 'served');
    await addNote(old.as(mode), 'served');
    await finish();
    t.match(await migration.ended(), { status: 'succeeded', result: { migrated: 3 } });
  });
}

await t.test('a repair waits too, until a reader that has stalled is cut off', async (t) => {
  const app = await fleet(t, 'shared');
  const stall = holdTimers(t, 120_000);
  const { finish } = await download(t, app, 'shared');
  const migration = await startMigration(app, { repair: true });
  await migration.waiting();
  await app.register('new', { mode: 'shared' });
  await stall.fire();
  t.match(await migration.ended(), { status: 'succeeded' });
  await t.rejects(finish(), /aborted/);
});

await t.test('a registration that must migrate first says what it has waited for', async (t) => {
  const old = await fleet(t, 'shared');
  const next = await startApp(t, { like: old, modules: [notes(added)] });
  const { finish } = await download(t, old, 'shared');
  const refused = next.admin('POST', '/admin/tenants', { id: 'new', mode: 'shared' });
  const polling = `select from pg_stat_activity
    where datname = current_database() and query like 'select where pg_try_advisory_lock(%'`;
  await eventually(async () => (await old.db.sql(polling)).length > 0);
  const { now } = performance;
  performance.now = () => now() + 61_000;
  t.match(await refused.finally(() => (performance.now = now)), {
    status: 409,
    body: { detail: /must be migrated first, but an export/ },
  });
  await finish();
  await next.register('new', { mode: 'shared' });
});

await t.test("a concurrent index outwaits the snapshot of another tenant's export", async (t) => {
  const old = await fleet(t, 'schema');
  const timeouts = new Set();
  const up = async ({ query }) => {
    await query('create index concurrently if not exists ids on notes (id)');
    timeouts.add((await query('show lock_timeout'))[0].lock_timeout);
  };
  const modules = [notes({ name: '002-index', transaction: false, up })];
  const next = await startApp(t, { like: old, modules });
  const { finish } = await download(t, old, 'schema');
  const migration = await startMigration(next, {});
  const overdue = `select from pg_locks join pg_stat_activity using (pid)
    where datname = current_database() and waitstart < now() - interval '5.5 s'`;
  await eventually(async () => (await old.db.sql(overdue)).length > 0);
  await addNote(old.as('neighbour'), 'served');
  await finish();
  t.match(await migration.ended(), { status: 'succeeded' });
  t.same([...timeouts], ['5s'], 'later statements wait only briefly');
});

await t.test('a table that is made outside a transaction stops no requests', async (t) => {
  const old = await startApp(t, { modules: [notes()] });
  await old.register('acme', { mode: 'shared' });
  await old.db.sql('revoke select on pg_locks from public');
  const held = gate();
  t.teardown(held.open);
  const up = async ({ query }) => {
    await query('create table if not exists more (tenant_id uuid)');
    await held.pass();
    throw new Error('Not this time.');
  };
  const modules = [notes({ name: '002-more', transaction: false, up })];
  const migration = migrate(await startApp(t, { like: old, modules }));
  await eventually(() => held.arrived);
  // Each new instance checks the placement before its first request.
  const status = async () =>
    (await (await startApp(t, { like: old })).as('acme')('GET', '/v1/notes')).status;
  t.equal(await status(), 200);
  await sqlIn(old, 'acme', 'grant select (tenant_id) on more to public');
  t.equal(await status(), 503, 'unless they can reach it');
  await sqlIn(old, 'acme', 'revoke select (tenant_id) on more from public');
  held.open();
  t.match(await migration, { status: 'failed' });
  t.equal(await status(), 200, 'nor after the migration has failed');
});
