import t from 'tap';
import pg from 'pg';
import { eventually, MODES, startApp } from '../../support/app.ts';
import { withParts } from '../../support/postgres.ts';
import { bodies, doubled, gate, migrate, notes, sqlIn } from '../../support/notes.ts';

/** A fleet on the first version of the module, in which each tenant has the note "1". */
async function fleet(t, modes, config = {}) {
  const old = await startApp(t, { modules: [notes()], ...config });
  for (const [id, mode] of Object.entries(modes))
    await (
      await old.register(id, { mode })
    )('POST', '/v1/notes', { body: '1' });
  return old;
}
const schemas = (...ids) => Object.fromEntries(ids.map((id) => [id, 'schema']));
const behind = async ({ admin }) =>
  (await admin('GET', '/admin/tenants')).body.items
    .filter((tenant) => tenant.pendingMigrations > 0)
    .map((tenant) => tenant.id);

await t.test('a rolling deploy', async (t) => {
  const ids = [...MODES, 'neighbour'];
  const old = await fleet(t, {
    ...Object.fromEntries(MODES.map((m) => [m, m])),
    neighbour: 'shared',
  });
  const index = {
    name: '003-index',
    transaction: false,
    up: 'create index concurrently if not exists notes_doubled on notes (tenant_id, doubled)',
  };
  const next = await startApp(t, { like: old, modules: [notes(doubled, index)] });

  for (const id of ids) {
    t.match(
      await next.as(id)('GET', '/v1/notes'),
      { status: 503, body: { code: 'TENANT_UNAVAILABLE', detail: /notes\/002-doubled/ } },
      `new code refuses ${id} while it is behind`,
    );
  }
  t.same((await next.admin('GET', '/admin/migrations')).body, {
    tenants: 4,
    behind: 4,
    pending: ['notes/002-doubled', 'notes/003-index'].map((step) => ({ step, tenants: 4 })),
  });
  const dry = await migrate(next, { dryRun: true });
  t.same(
    dry.result.plan.map(({ target, tenants }) => [target, tenants]),
    [
      ['shared tables of main', 2],
      ['database', 1],
      ['schema', 1],
    ],
  );
  t.equal((await behind(next)).length, 4, 'a dry run changes nothing');

  t.match(await migrate(next), {
    status: 'succeeded',
    progress: { done: 3, total: 3 },
    result: { migrated: 3, remaining: 0 },
  });
  for (const id of ids) {
    t.match((await next.as(id)('GET', '/v1/notes')).body, [{ doubled: 2 }], `${id} has its data`);
    const written = await old.as(id)('POST', '/v1/notes', { body: '2' });
    t.equal(written.status, 200, 'and old code still serves it');
    t.same(await sqlIn(next, id, `select to_regclass('notes_doubled')::text as name`), [
      { name: 'notes_doubled' },
    ]);
  }

  const fresh = await startApp(t, { like: next });
  await next.app.close();
  t.match(await migrate(fresh), { status: 'succeeded', result: { migrated: 0 } });
  t.equal(fresh.runtime.servers.stats.main.opened, 0, 'an up-to-date fleet costs no connection');
});

await t.test('failures', async (t) => {
  const old = await fleet(t, schemas('a', 'b', 'c', 'd'));
  for (const id of ['a', 'c']) await old.as(id)('POST', '/v1/notes', { body: 'words' });
  const next = await startApp(t, { like: old, modules: [notes(doubled)] });

  const canary = await migrate(next, { canaries: ['c'] });
  t.match(canary, { status: 'failed', result: { migrated: 0, remaining: 3 } });
  t.same(await behind(next), ['a', 'b', 'c', 'd'], 'a failed canary spares all others');

  const limited = await migrate(next, { canaries: ['d'], concurrency: 1, maxFailures: 1 });
  t.match(limited.result, { migrated: 1, failures: [{ target: 'a' }], remaining: 2 });
  t.same(await behind(next), ['a', 'b', 'c'], 'the run stops at maxFailures');

  const rest = await migrate(next);
  t.same(rest.result.failures.map(({ target }) => target).sort(), ['a', 'c']);
  t.match(rest.result.failures[0].cause, /notes\/002-doubled.*invalid input syntax/);
  t.same(Object.keys((await old.as('a')('GET', '/v1/notes')).body[0]), ['tenant_id', 'id', 'body']);

  for (const id of ['a', 'c']) await sqlIn(old, id, `delete from notes where body = 'words'`);
  const { schema } = (await old.admin('GET', '/admin/tenants/a')).body;
  const reader = new pg.Client(old.db.superuserUrl);
  await reader.connect();
  await reader.query(`begin; select from ${schema}.notes`);
  const locked = await migrate(next, { lockTimeoutMs: 50 });
  await reader.end();
  t.match(locked.result, { migrated: 1, failures: [{ target: 'a', cause: /lock timeout/ }] });
  t.match(await migrate(next), { status: 'succeeded', result: { migrated: 1 } });

  for (const [body, detail] of [
    [{ canaries: ['nobody'] }, /canaries names "nobody"/],
    [{ concurrency: 0 }, /concurrency/],
    [{ dryrun: true }, /dryrun/],
  ])
    t.match(await next.admin('POST', '/admin/migrations', body), { status: 400, body: { detail } });
});

await t.test('two runs at once migrate each placement once, within their bounds', async (t) => {
  const old = await fleet(t, { ...schemas('a', 'b', 'c', 'd', 'e', 'f'), g: 'shared' });
  const held = gate();
  const modules = [notes({ name: '002-held', up: held.pass })];
  const one = await startApp(t, { like: old, modules });
  const two = await startApp(t, { like: one });
  const runs = Promise.all([migrate(one, { concurrency: 2 }), migrate(two, { concurrency: 3 })]);
  await eventually(() => held.arrived >= 4);
  t.ok(held.arrived <= 5);
  held.open();
  t.match(await runs, [{ status: 'succeeded' }, { status: 'succeeded' }]);
  t.equal(held.arrived, 7);
});

await t.test('a migration leaves connections for requests and registrations', async (t) => {
  const config = { server: { maxConnections: 6 } };
  const old = await fleet(t, schemas('a', 'b', 'c', 'd'), config);
  const held = gate();
  const up = async ({ query }) => (await query('select from notes')).length > 0 && held.pass();
  const next = await startApp(t, { like: old, modules: [notes({ name: '002-held', up })] });
  const run = migrate(next, { concurrency: 64 });
  await eventually(() => held.arrived >= 2);
  t.same(await bodies(await next.register('late', { mode: 'schema' })), []);
  t.equal(held.arrived, 2);
  held.open();
  t.match(await run, { status: 'succeeded', result: { migrated: 4 } });
});

await t.test('a migration outwaits the acquire timeout', async (t) => {
  const old = await fleet(t, schemas('a'));
  const servers = { main: { url: old.db.url, maxConnections: 1 } };
  const pool = { acquireTimeoutMs: 100 };
  const next = await startApp(t, { like: old, servers, pool, modules: [notes(doubled)] });
  const { runtime } = next;
  const endpoint = runtime.addresses.ownerEndpoint(
    (await runtime.registry.tenants.byName('a')).placements.main,
  );
  const budget = endpoint.budget();
  const loan = await eventually(() =>
    Promise.resolve(budget.acquire(endpoint, { tenant: 'hog' })).catch(() => undefined),
  );
  const asked = t.capture(budget, 'acquire', budget.acquire);
  const run = migrate(next);
  await eventually(() => asked.calls.length >= 3);
  loan.release(true);
  t.match(await run, { status: 'succeeded', result: { migrated: 1 } });
});

await t.test('new modules get their private databases and their seeds, once', async (t) => {
  const old = await fleet(t, { a: 'shared', b: 'schema' });
  const seed = ({ em, tenant }) => em.execute('insert into notes (body) values (?)', [tenant.id]);
  const vault = { ...notes(), name: 'vault', routes: undefined, privateDatabase: true, seed };
  const next = await startApp(t, { like: old, modules: [notes(), { name: 'hello', seed }, vault] });
  t.match(await migrate(next), { status: 'succeeded', result: { migrated: 2 } });
  t.match(await migrate(next), { result: { migrated: 0 } });
  for (const id of ['a', 'b']) {
    t.same(await bodies(next.as(id)), ['1', id]);
    const read = ({ emFor }) => emFor(vault).execute('select body from notes');
    t.same(await next.withTenant(id, read), [{ body: id }]);
  }
});

await t.test('a changed request login is granted the tables', async (t) => {
  const old = await fleet(t, { a: 'shared', b: 'database' });
  const { url, owner, sql } = old.db;
  const username = `leasehold_given_${owner}`;
  await sql(`set role ${owner}; create role ${username} login password 'given'`);
  const requestUrl = withParts(url, { username, password: 'given' });
  const next = await startApp(t, { like: old, servers: { main: { url, requestUrl } } });
  t.match(await migrate(next), { status: 'succeeded', result: { migrated: 2 } });
  for (const id of ['a', 'b']) {
    const read = ({ em }) => em.execute('select body, current_user::text as login from notes');
    t.same(await next.withTenant(id, read), [{ body: '1', login: username }]);
  }
});
