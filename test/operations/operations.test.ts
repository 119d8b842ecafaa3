import t from 'tap';
import { eventually, MODES, startApp } from '../support/app.ts';
import { bodies, doubled, gate, migrate, notes } from '../support/notes.ts';

const one = await startApp(t, { modules: [notes()] });
const { admin, db } = one;

for (const mode of MODES) {
  await t.test(`a purge removes a ${mode} tenant's data and nobody else's`, async (t) => {
    const [id, other] = [`gone-${mode}`, `stays-${mode}`];
    for (const each of [id, other])
      await (
        await one.register(each, { mode })
      )('POST', '/v1/notes', { body: each });
    const { database, schema } = (await admin('GET', `/admin/tenants/${id}`)).body;
    const left = {
      shared: () => db.sql('select from leasehold_shared.notes where body = $1', [id]),
      schema: () => db.sql('select from pg_namespace where nspname = $1', [schema]),
      database: () => db.sql('select from pg_database where datname = $1', [database]),
    }[mode];

    t.equal((await admin('DELETE', `/admin/tenants/${id}`)).status, 204);
    t.match(await one.as(id)('GET', '/v1/notes'), { body: { code: 'TENANT_UNKNOWN' } });
    t.same(await bodies(await one.register(id, { mode })), [], 'the id inherits no rows');
    t.equal((await admin('DELETE', `/admin/tenants/${id}?purge=true`)).status, 204);
    t.equal((await left()).length, 1, "a purge of the living tenant spares the earlier one's data");
    t.equal((await admin('DELETE', `/admin/tenants/${id}?purge=true`)).status, 204);
    t.equal((await left()).length, 0);
    t.equal((await admin('DELETE', `/admin/tenants/${id}?purge=true`)).status, 404);
    t.same(await bodies(one.as(other)), [other]);
  });
}

await t.test('operations are listed newest first, in pages, for 30 days', async (t) => {
  const app = await startApp(t, { modules: [notes()] });
  const { admin, db } = app;
  const purged = ['a', 'b', 'c', 'd', 'e', 'f'];
  for (const id of purged) {
    await app.register(id);
    await admin('DELETE', `/admin/tenants/${id}?purge=true`);
  }
  const tenant = await app.register('stays');
  const first = (await admin('GET', '/admin/operations?limit=4&kind=purge')).body;
  const second = (await admin('GET', `/admin/operations?cursor=${first.nextCursor}`)).body;
  t.same(
    [...first.items, ...second.items].map(({ tenant, status }) => `${tenant} ${status}`),
    purged.toReversed().map((id) => `${id} succeeded`),
  );
  t.equal(second.nextCursor, null);
  t.equal((await admin('GET', '/admin/operations/nonsense')).status, 400);
  t.equal((await tenant('GET', '/admin/operations')).status, 403);

  const [young, old] = first.items.map(({ id }) => id);
  const age = 'update leasehold.operations set finished_at = now() - $2::interval where id = $1';
  await db.sql(age, [young, '29 days']);
  await db.sql(age, [old, '31 days']);
  await migrate(app);
  t.equal((await admin('GET', `/admin/operations/${young}`)).status, 200);
  t.equal((await admin('GET', `/admin/operations/${old}`)).status, 404);
  t.same(await db.sql('select from leasehold_jobs.job'), [], 'no job outlives its operation');
});

await t.test('nothing interleaves with a move that is yet to be resumed', async (t) => {
  const old = await startApp(t, { modules: [notes()] });
  await old.register('own', { mode: 'schema' });
  await old.register('free', { mode: 'schema' });
  await old.register('common');
  const next = await startApp(t, { like: old, modules: [notes(doubled)] });
  // What a killed move leaves. It has no job, so that nobody resumes it during the test.
  await old.db.sql(
    `insert into leasehold.operations (id, kind, tenant, input, shared_on, version, attempts)
     values (gen_random_uuid(), 'move', 'own', '{}', '{main}', 'gone', 1)`,
  );
  const conflict = { status: 409, body: { detail: /move of tenant own is under way/ } };
  t.match(await old.admin('DELETE', '/admin/tenants/own'), conflict);
  t.match(await old.admin('DELETE', '/admin/tenants/own?purge=true'), conflict);
  t.match(await old.admin('PATCH', '/admin/tenants/own', { modules: [] }), conflict);
  t.match(await next.admin('POST', '/admin/tenants', { id: 'would-migrate' }), conflict);
  t.equal((await old.admin('PATCH', '/admin/tenants/own', { name: 'Own' })).status, 200);

  const { id } = (await next.admin('POST', '/admin/migrations')).body;
  await eventually(async () =>
    /waiting/.test((await old.admin('GET', `/admin/operations/${id}`)).body.progress?.phase),
  );
  const statuses = () =>
    Promise.all(
      ['own', 'common', 'free'].map(async (id) => (await next.as(id)('GET', '/v1/notes')).status),
    );
  t.same(await statuses(), [503, 503, 200]);
  t.equal((await next.admin('POST', '/admin/migrations')).body.id, id, 'asking again joins it');
  await old.db.sql(`delete from leasehold.operations where kind = 'move'`);
  t.match(await next.runtime.operations.wait(id), { status: 'succeeded', result: { migrated: 3 } });
  t.same(await statuses(), [200, 200, 200]);
});

for (const [name, interrupt] of Object.entries({
  'closes hands its work back': ({ app }) => app.close(),
  'loses its locks stops its work': ({ db }) =>
    db.sql(`select pg_terminate_backend(pid) from pg_locks join pg_stat_activity using (pid)
      where locktype = 'advisory' and application_name = 'leasehold-registry' and datname = current_database()`),
})) {
  await t.test(`an instance that ${name}, and it is finished once`, async (t) => {
    const old = await startApp(t, { modules: [notes()] });
    await (
      await old.register('a')
    )('POST', '/v1/notes', { body: '1' });
    let runs = 0;
    const up = async ({ query }) => {
      await query(`update notes set body = body || '+'`);
      if (++runs === 1) await query('select pg_sleep(60)');
    };
    const first = await startApp(t, { like: old, modules: [notes({ name: '002', up })] });
    const { id } = (await first.admin('POST', '/admin/migrations')).body;
    await eventually(() => runs === 1);
    const second = await startApp(t, { like: first });
    await interrupt(first);
    t.match(await second.runtime.operations.wait(id), { status: 'succeeded', attempts: 2 });
    t.same(await bodies(second.as('a')), ['1+']);
  });
}

await t.test('other code never runs a migration, and fails one that is abandoned', async (t) => {
  await one.register('to-migrate');
  let began = false;
  const up = ({ query }) => {
    began = true;
    return query('select pg_sleep(60)');
  };
  const next = await startApp(t, { like: one, modules: [notes({ name: '002', up })] });
  const { id } = (await next.admin('POST', '/admin/migrations')).body;
  await eventually(() => began);
  await next.app.close();
  t.match(await migrate(one), { status: 'succeeded' });
  t.match((await admin('GET', `/admin/operations/${id}`)).body, { status: 'queued', attempts: 1 });
  await db.sql(`update leasehold.operations set changed_at = now() - interval '11 minutes'`);
  t.match(await one.runtime.operations.wait(id), { status: 'failed', error: { message: /again/ } });
});

await t.test('every admin action is recorded, with who, what and when', async (t) => {
  const began = Date.now();
  const alice = one.withToken(one.issuer.sign({ sub: 'alice\0', scope: 'leasehold:admin' }));
  const path = '/admin/tenants/seen';
  await alice('POST', '/admin/tenants', { id: 'seen' });
  await alice('POST', '/admin/tenants', { id: 'seen', connectionString: db.url });
  await alice('PATCH', path, { status: 'suspended' });
  await alice('PATCH', path, { limits: { maxContexts: 2 } });
  await alice('DELETE', path);
  await one.register('aged');
  const aged = await db.sql(
    `update leasehold.audit set at = now() - interval '401 days' where tenant = 'aged' returning id`,
  );
  t.equal(aged.length, 1);
  await admin('DELETE', `${path}?purge=true`);
  const { items } = (await admin('GET', '/admin/audit?tenant=seen')).body;
  t.match(items.toReversed(), [
    { actor: 'alice\ufffd', issuer: 'https://issuer.test/', action: 'register', outcome: 'ok' },
    { action: 'register', outcome: 'TENANT_EXISTS', details: { connectionString: /^\*\*\*$/ } },
    { action: 'suspend' },
    { action: 'change', details: { limits: { maxContexts: 2 } } },
    { action: 'delete' },
    { actor: 'operator', action: 'purge', operation: /^[\da-f-]{36}$/ },
  ]);
  t.ok(items.every(({ at }) => Date.parse(at) >= began - 1000));
  const older = await admin('GET', `/admin/audit?tenant=seen&cursor=${items[3].id}`);
  t.same(older.body.items, items.slice(4));
  t.same((await admin('GET', '/admin/audit?tenant=aged')).body.items, [], 'for 400 days');
});

await t.test('forEachTenant', async (t) => {
  const { app, register, admin } = await startApp(t, { modules: [notes()] });
  for (const id of ['a', 'b', 'c', 'd', 'e'])
    await (
      await register(id)
    )('POST', '/v1/notes', { body: id });
  await admin('PATCH', '/admin/tenants/d', { status: 'suspended' });
  const held = gate();
  const boom = new Error('boom');
  const all = app.leasehold.forEachTenant(
    async ({ em, tenant }) => {
      const rows = await em.execute('select body from notes');
      await held.pass();
      if (tenant.id === 'b') throw boom;
      return rows.map(({ body }) => body).join();
    },
    { concurrency: 2 },
  );
  await eventually(() => held.arrived >= 2);
  t.equal((await admin('GET', '/admin/pool')).body.contexts.leased, 2, 'is bounded');
  held.open();
  t.same(await all, [
    { tenant: 'a', status: 'fulfilled', value: 'a' },
    { tenant: 'b', status: 'rejected', reason: boom },
    { tenant: 'c', status: 'fulfilled', value: 'c' },
    { tenant: 'd', status: 'skipped', reason: 'suspended' },
    { tenant: 'e', status: 'fulfilled', value: 'e' },
  ]);

  const stop = new AbortController();
  const some = await app.leasehold.forEachTenant(
    ({ tenant }) => tenant.id === 'b' && stop.abort(),
    {
      concurrency: 1,
      signal: stop.signal,
    },
  );
  t.same(
    some.map(({ status, reason }) => reason ?? status),
    ['fulfilled', 'fulfilled', 'aborted', 'suspended', 'aborted'],
  );
  await t.rejects(
    app.leasehold.forEachTenant(() => {}, { concurrency: 0 }),
    /concurrency/,
  );
});
