import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { eventually, MODES, startApp } from '../support/app.ts';
import { startFailoverPair } from '../support/failover.ts';
import { addNote, bodies, migrate, move, notes } from '../support/notes.ts';
import { hasPgBouncer, startPgBouncer } from '../support/pgbouncer.ts';
import { testDatabase } from '../support/postgres.ts';

const INSERT = `insert into notes (body) values ('x')`;
const READ_ONLY_SERVER = { code: 'TENANT_UNAVAILABLE', message: /is read-only/ };

const opened = (app) => app.runtime.servers.stats.main.opened;
const run = (app, id, text) => app.withTenant(id, ({ em }) => em.execute(text));
/** Leaves several idle connections, where one request after another would need only one. */
const openSeveral = (app, id) =>
  Promise.all([1, 2, 3, 4].map(() => run(app, id, 'select pg_sleep(0.1)')));
const codeOf = async (client) => (await client('GET', '/v1/notes')).body.code;

/** The three ways to write that are refused on purpose. */
async function assertRefusesOnPurpose(t, app, id) {
  const writes = {
    context: ({ emFor }) => emFor('read-only').execute(INSERT),
    transaction: ({ em }) => em.transactional((em) => em.execute(INSERT), { readOnly: true }),
    'context in a transaction': ({ em, emFor }) =>
      em.transactional(() => emFor('read-only').execute(INSERT)),
  };
  for (const [name, write] of Object.entries(writes))
    await t.rejects(app.withTenant(id, write), { code: 'READ_ONLY' }, `a read-only ${name}`);
}

for (const pooled of [false, true]) {
  const title = `after a failover, everything goes to the new primary${pooled ? ', through PgBouncer' : ''}`;
  await t.test(title, { skip: pooled && !hasPgBouncer }, async (t) => {
    const pair = await startFailoverPair(t);
    const { db } = pair;
    const { url } = pooled ? await startPgBouncer(t, { ...db, poolSize: 8 }) : db;
    const app = await startApp(t, { db, modules: [notes()], server: { url } });
    const other = await startApp(t, { like: app });
    for (const id of [...MODES, 'suspended']) {
      await addNote(await app.register(id, { mode: id === 'suspended' ? 'shared' : id }), 'before');
      await openSeveral(app, id);
    }
    await migrate(app);
    t.same(await bodies(other.as('suspended')), ['before']);
    t.same(await bodies(other.as('database')), ['before']);

    await pair.failOver();

    await addNote(app.as('shared'), 'first try');
    await app.withTenant('database', ({ em }) =>
      em.transactional(async (em) => {
        await em.execute('select from notes');
        await em.execute(`insert into notes (body) values ('after a read')`);
      }),
    );
    t.same(await bodies(app.as('shared')), ['before', 'first try'], 'a write is stored once');
    t.same(
      await other.withTenant('database', ({ emFor }) =>
        emFor('read-only').execute('select body from notes order by 1'),
      ),
      [{ body: 'after a read' }, { body: 'before' }],
      'an instance that only reads sees it at once',
    );
    // If the listener has looked while the failover was under way, the registry is briefly away.
    const { database, listener } = app.runtime.registry;
    const lookedEarly = app.logs[0]?.msg === "the registry's database is read-only";
    if (lookedEarly) await eventually(() => listener.connected && !database.readOnly);
    await addNote(await app.register('new', { mode: 'schema' }), 'x');
    const suspension = await app.admin('PATCH', '/admin/tenants/suspended', {
      status: 'suspended',
    });
    t.equal(suspension.status, 200);
    await eventually(async () => (await codeOf(other.as('suspended'))) === 'TENANT_SUSPENDED');
    t.match(await move(app, 'schema', { mode: 'database' }), { status: 'succeeded' });
    await openSeveral(app, 'shared');
    t.same(await bodies(app.as('schema')), ['before']);
    // A pooler's idle server connections are its own until it hands them out.
    if (!pooled) await eventually(async () => (await pair.leftOnOld()).length === 0);
    t.same(app.logs.slice(lookedEarly ? 1 : 0), []);
  });
}

for (const kind of ['a demoted primary', 'a standby']) {
  await t.test(`while the address leads to ${kind}, reads work and writes get 503`, async (t) => {
    const pair = await startFailoverPair(t);
    const app = await startApp(t, { db: pair.db, modules: [notes()] });
    const acme = await app.register('acme');
    await addNote(acme, 'before');
    await pair.demote();
    await pair.promote();
    if (kind === 'a standby') await pair.restartAsStandby();
    await eventually(async () => !(await codeOf(acme)));

    t.match(await acme('POST', '/v1/notes', { body: 'refused' }), {
      status: 503,
      headers: { 'retry-after': '1' },
      body: { code: 'TENANT_UNAVAILABLE', detail: /is read-only/ },
    });
    const inTransaction = ({ em }) =>
      em.transactional((em) => em.execute('select 1').then(() => em.execute(INSERT)));
    await t.rejects(app.withTenant('acme', inTransaction), READ_ONLY_SERVER);
    await assertRefusesOnPurpose(t, app, 'acme');
    await eventually(async () => {
      const { body } = await app.admin('POST', '/admin/tenants', { id: 'new' });
      return body.code === 'REGISTRY_UNAVAILABLE' && /is read-only/.test(body.detail);
    });
    const { main } = (await app.runtime.registry.tenants.byName('acme')).placements;
    await t.rejects(
      app.runtime.owner.withDatabase(main, (client) => client.query('create table refused ()')),
      READ_ONLY_SERVER,
    );
    await t.rejects(startApp(t, { like: app, connections: { wakeTimeoutMs: 0 } }), {
      code: 'REGISTRY_UNAVAILABLE',
      message: /is read-only/,
    });

    pair.address.reset();
    const startedAt = performance.now();
    for (let n = 0; n < 60; n++) {
      t.same(await bodies(acme), ['before']);
      await acme('POST', '/v1/notes', { body: 'refused' });
      await sleep(10);
    }
    // Requests and the registry each try a new connection twice a second at most.
    const allowed = 2 * (1 + (performance.now() - startedAt) / 500);
    t.ok(pair.address.connections <= allowed, `${pair.address.connections} connects`);
    t.ok(app.logs.some(({ msg }) => msg === 'a database is read-only'));

    const starting = startApp(t, { like: app });
    await eventually(() => pair.address.connections > allowed + 2);
    pair.switchAddress();
    await eventually(async () => (await acme('POST', '/v1/notes', { body: 'after' })).status < 300);
    t.same(await bodies((await starting).as('acme')), ['after', 'before'], 'start-up has waited');
    await eventually(() => app.runtime.registry.listener.connected);
    await app.register('new');
  });
}

await t.test('what an old primary says of a tenant is not cached for good', async (t) => {
  const pair = await startFailoverPair(t);
  const app = await startApp(t, { db: pair.db, modules: [notes()] });
  const acme = await app.register('acme');
  const replaced = once(app.runtime.registry.listener, 'connected');
  await pair.failOver();
  await replaced;
  await app.admin('PATCH', '/admin/tenants/acme', { status: 'suspended' });
  await app.runtime.registry.listener.query('select 1');

  // As when some name servers still give the old address.
  pair.address.leadTo(pair.old.url);
  // A connection that is still opening leads to the new primary, and escapes `replaceConnections`.
  // The pool opens one at a time, so none is left once a connection has reached the old primary.
  const { database } = app.runtime.registry;
  await eventually(async () => {
    database.replaceConnections();
    await database.query('select 1');
    return database.readOnly;
  });
  database.replaceConnections();
  database.expectWritable();
  t.equal(await codeOf(acme), undefined);
  pair.switchAddress();
  await eventually(async () => (await codeOf(acme)) === 'TENANT_SUSPENDED');
});

await t.test('a failover that a pooler hides is noticed', { skip: !hasPgBouncer }, async (t) => {
  const pair = await startFailoverPair(t);
  const { db } = pair;
  const { url } = await startPgBouncer(t, { ...db, poolSize: 4, settings: { server_lifetime: 1 } });
  const app = await startApp(t, { db, modules: [notes()], server: { url } });
  const acme = await app.register('acme');
  await pair.promote();
  // The new primary lacks this change, and will use its transaction ids again.
  await app.admin('PATCH', '/admin/tenants/acme', { status: 'suspended' });
  await sleep(500);
  t.equal(await codeOf(acme), 'TENANT_SUSPENDED');
  pair.switchAddress();
  await eventually(async () => !(await codeOf(acme)));
});

await t.test('what is read-only on purpose costs no connections', async (t) => {
  const db = await testDatabase(t);
  const app = await startApp(t, { db, modules: [notes()] });
  const acme = await app.register('acme');
  await addNote(acme, 'x');
  await app.register('frozen', { mode: 'database' });
  const { database } = (await app.runtime.registry.tenants.byName('frozen')).placements.main;
  await db.sql(`alter database ${database} set default_transaction_read_only = on`);
  const backend = () => run(app, 'acme', 'select pg_backend_pid()');
  const [before, openedBefore] = [await backend(), opened(app)];

  await assertRefusesOnPurpose(t, app, 'acme');
  const byHand = ({ em }) =>
    em.transactional(async (em) => {
      await em.execute('set transaction read only');
      await em.execute(INSERT);
    });
  await t.rejects(app.withTenant('acme', byHand), { code: 'READ_ONLY' });
  await run(app, 'acme', 'set default_transaction_read_only = on');
  await addNote(acme, 'y');
  t.equal(opened(app), openedBefore);

  await t.rejects(run(app, 'frozen', INSERT), READ_ONLY_SERVER);
  t.same(await bodies(app.as('frozen')), []);
  t.same(await backend(), before, "one read-only database leaves the others' connections alone");
});
