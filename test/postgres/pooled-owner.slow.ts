import t from 'tap';
import { diagnose } from '../../src/doctor/diagnose.ts';
import {
  addNote,
  bodies,
  doubled,
  exportArchive,
  gate,
  importArchive,
  migrate,
  move,
  notes,
} from '../support/notes.ts';
import { eventually, MODES, startApp } from '../support/app.ts';
import { spawnInstance } from '../support/instance.ts';
import { hasPgBouncer, startPgBouncer } from '../support/pgbouncer.ts';
import { query, testDatabase } from '../support/postgres.ts';

if (!hasPgBouncer) t.plan(0, 'PgBouncer is not installed');

async function pooled(t, poolSize, config = {}, settings = {}) {
  const db = await testDatabase(t);
  const bouncer = await startPgBouncer(t, { ...db, poolSize, settings });
  const app = await startApp(t, {
    db,
    modules: [notes()],
    server: { url: bouncer.url },
    ...config,
  });
  return { ...app, bouncer };
}

const concurrently = {
  name: '003-index',
  transaction: false,
  up: 'create index concurrently if not exists doubles on notes (tenant_id, doubled)',
};
const committing = {
  name: '004-commit',
  up: `create type mood as enum ('calm'); commit; alter type mood add value 'wild'; commit;
    alter table notes add mood mood default 'wild'; prepare one as select 1; execute one`,
};

const SESSION = `select current_setting('search_path') as path, current_setting('leasehold.maintenance', true) = 'on' as open,
  (select count(*)::int from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()) as locks, pg_sleep(0.1)`;

for (const [poolSize, settings] of [[1], [4, { server_round_robin: 1 }]]) {
  await t.test(`tenants register at once and migrate, on a pool of ${poolSize}`, async (t) => {
    const app = await pooled(t, poolSize, {}, settings);
    const modes = [...Array(8).fill('schema'), 'shared', 'database'];
    await Promise.all(
      modes.map(async (mode, n) => addNote(await app.register(`t${n}`, { mode }), `${n}`)),
    );
    const newer = await startApp(t, {
      like: app,
      modules: [notes(doubled, concurrently, committing)],
    });
    t.match(await migrate(newer), { status: 'succeeded', result: { migrated: 10 } });
    await newer.register('new', { mode: 'schema' });
    for (const n of modes.keys())
      t.match((await newer.as(`t${n}`)('GET', '/v1/notes')).body, [
        { doubled: 2 * n, mood: 'wild' },
      ]);
    const indexes = await app.db
      .sql(`select distinct relnamespace from pg_class join pg_index on indexrelid = oid
      where relname = 'doubles' and indisvalid`);
    t.equal(indexes.length, 10);
    t.same(
      await app.db.sql(`select relname from pg_class where relnamespace = 'public'::regnamespace`),
      [],
    );

    const broken = {
      ...concurrently,
      name: '005',
      up: 'create unique index concurrently on notes (absent)',
    };
    const failing = await startApp(t, {
      like: app,
      modules: [notes(doubled, concurrently, committing, broken)],
    });
    t.match(await migrate(failing, { maxFailures: 1 }), {
      error: { message: /"absent" does not exist/ },
    });
    for (const each of [app, newer, failing]) await each.app.close();
    const sessions = await Promise.all(
      Array.from({ length: poolSize }, () => query(app.bouncer.url, SESSION)),
    );
    for (const [{ path, open, locks }] of sessions)
      t.same(
        [path, !!open, locks],
        ['"$user", public', false, 0],
        'nothing is left on a server connection',
      );
  });
}

await t.test('instances on the pooled and on the direct address', async (t) => {
  const one = await pooled(t, 4);
  const two = await startApp(t, { like: one });
  const direct = await startApp(t, { like: one, servers: { main: { url: one.db.url } } });
  const status = async (app) => (await app.as('acme')('GET', '/v1/notes')).status;

  await t.test('hear of changes', async (t) => {
    t.equal(await status(two), 403);
    await one.register('acme');
    await eventually(async () => (await status(two)) === 200);
    await direct.admin('PATCH', '/admin/tenants/acme', { status: 'suspended' });
    await eventually(async () => (await status(two)) === 403);
    t.equal(await status(direct), 403);
    await one.admin('PATCH', '/admin/tenants/acme', { status: 'active' });
    await eventually(async () => (await status(direct)) === 200 && (await status(two)) === 200);
  });

  await t.test('keep each other out of a lock', async (t) => {
    for (const [holder, rival] of [
      [one, two],
      [one, direct],
      [direct, one],
    ]) {
      const take = () => rival.runtime.registry.locks.hold('x', 0, async () => 'taken');
      await holder.runtime.registry.locks.hold('x', 0, () =>
        t.rejects(take(), { code: 'CONFLICT' }),
      );
      t.equal(await take(), 'taken');
    }
  });

  await t.test('are known to doctor', async (t) => {
    const { findings, notes, checked } = await diagnose(one.runtime.settings, one.runtime.log);
    t.same(findings, []);
    t.match(notes, [
      { check: 'registry', problem: /pooler/, remedy: /direct address as "controlUrl"/ },
      { check: 'server', problem: /pooler/, remedy: /direct address as "servers.main.url"/ },
    ]);
    t.equal(checked.instances, 3);
  });
});

await t.test('a tenant moves, is exported, imported and purged', async (t) => {
  // The session in which PgBouncer looks up passwords keeps a database from being dropped.
  const app = await pooled(
    t,
    4,
    { pool: { acquireTimeoutMs: 10_000 } },
    { server_idle_timeout: 2 },
  );
  const other = await startApp(t, { like: app });
  await app.register('acme');
  const written = [];
  let moving = true;
  const writer = (async () => {
    while (moving) {
      written.push(`${1e6 + written.length}`);
      await addNote(other.as('acme'), written.at(-1));
    }
  })();
  for (const mode of [...MODES.slice(1), 'shared'])
    t.match(await move(app, 'acme', { mode }), { status: 'succeeded', result: { tidy: true } });
  moving = false;
  await writer;
  t.same(await bodies(app.as('acme')), written);
  const { rawPayload } = await exportArchive(app, 'acme');
  t.match(await importArchive(app, rawPayload, { id: 'copy', mode: 'database' }), {
    status: 'succeeded',
  });
  t.same(await bodies(app.as('copy')), written);
  for (const id of ['acme', 'copy'])
    t.equal((await app.admin('DELETE', `/admin/tenants/${id}?purge=true`)).status, 204);
  t.same(await app.db.sql('table leasehold_shared.notes'), []);
});

for (const poolSize of [1, 2]) {
  await t.test(
    `a move on a pool of ${poolSize} is refused, and asks for the direct address`,
    async (t) => {
      const app = await pooled(t, poolSize);
      await addNote(await app.register('acme'), 'kept');
      t.match(await move(app, 'acme', { mode: 'schema' }), {
        error: { message: /too small.*direct address/ },
      });
      t.same(await bodies(app.as('acme')), ['kept']);
    },
  );
}

await t.test('the locks of an instance that is killed expire', async (t) => {
  const modules = [`${import.meta.dirname}/../support/notes-stopping.ts`];
  const app = await pooled(t, 4, { modules, connections: { connectTimeoutMs: 1000 } });
  const doomed = await spawnInstance(t, app, {}, { KILL_AT: 'in a transaction' });
  await t.rejects(doomed.admin('POST', '/admin/tenants', { id: 'acme', mode: 'schema' }), {
    message: 'fetch failed',
  });
  t.same(await app.db.sql('select name from leasehold.locks'), [{ name: 'tenant acme' }]);
  t.same(await bodies(await app.register('acme', { mode: 'schema' })), ['seed']);
});

await t.test('an instance whose locks have expired is told so', async (t) => {
  const app = await pooled(t, 4);
  const lost = gate();
  await app.runtime.registry.locks.hold('x', 0, async (signal) => {
    signal.addEventListener('abort', lost.open);
    await app.db.sql(`update leasehold.instances set expires_at = now()`);
    await lost.pass();
  });
  await eventually(() => app.runtime.registry.listener.connected);
  await t.resolves(app.register('acme'));
});

await t.test('a pooler in session mode is listened through', async (t) => {
  const app = await pooled(t, 20, {}, { pool_mode: 'session' });
  t.same(await app.db.sql('table leasehold.instances'), []);
  await t.resolves(addNote(await app.register('acme', { mode: 'schema' }), 'x'));
});

await t.test('a pooler in statement mode is refused', async (t) => {
  const db = await testDatabase(t);
  const { url } = await startPgBouncer(t, { ...db, settings: { pool_mode: 'statement' } });
  await t.rejects(startApp(t, { db, server: { url } }), /no transactions.*direct address/);
  const app = await startApp(t, { db, controlUrl: db.url, server: { url } });
  await t.rejects(app.register('acme'), /no transactions.*direct address/);
});
