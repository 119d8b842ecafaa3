import t from 'tap';
import { assertIsolated, createTestApp } from 'leasehold/testing';
import { query, testDatabase } from '../support/postgres.ts';
import { Item, shelves } from '../support/shelves.ts';

let everything;
const byId = new Map();
let current;

/** Each route keeps a tenant's data where the database cannot guard it. */
const leaky = {
  name: 'leaky',
  routes(app) {
    app.get(
      '/cached',
      async ({ em }) => (everything ??= await em.execute('select sku from items')),
    );
    app.get('/cached/:id', async ({ em, params: { id } }) => {
      if (!byId.has(id)) byId.set(id, { sku: (await em.findOneOrFail(Item, id)).sku });
      return byId.get(id);
    });
    let overlap;
    app.get('/racy', async ({ em }) => {
      current = await em.execute('select sku from items');
      // Waits a little for another request, which replaces the variable.
      overlap?.();
      await new Promise((resolve) => setTimeout((overlap = resolve), 100));
      return current;
    });
  },
};

const db = await testDatabase(t);
const app = await createTestApp({ modules: [shelves, leaky], databaseUrl: db.url });
t.teardown(() => app.close());

const write = async (tenant, sku) =>
  (await tenant.inject({ method: 'POST', url: '/v1/items', body: { sku } })).json().id;
const check = (probe) => assertIsolated(app, { write, modes: ['shared'], ...probe });
const failure = (message) => ({ name: 'AssertionError', message });

t.test('a sound module passes, in all three modes', async (t) => {
  const modes = new Set();
  await assertIsolated(app, {
    write,
    async read(tenant, id) {
      modes.add((await tenant.inject('/v1/tenant')).json().mode);
      return [
        await tenant.inject('/v1/items'),
        await tenant.lease(({ em }) => em.findOneOrFail(Item, id)),
      ];
    },
    change: (tenant, id) => tenant.lease(({ em }) => em.nativeDelete(Item, id)),
  });
  t.same([...modes], ['shared', 'schema', 'database']);
});

t.test('a module that caches rows in a variable fails', async (t) => {
  const leak = failure(/read what tenant shared-\w+ wrote/);
  await t.rejects(check({ read: (tenant) => tenant.inject('/v1/cached') }), leak);
  await t.rejects(check({ read: (tenant, id) => tenant.inject(`/v1/cached/${id}`) }), leak);
});

t.test('a leak that needs two requests at once fails', async (t) => {
  const read = (tenant) => tenant.inject('/v1/racy');
  await t.rejects(check({ read }), failure(/read what tenant/));
});

t.test("a leak in an error's message fails", async (t) => {
  const read = (tenant, { owner, marker }) => {
    if (owner !== tenant.id) throw new Error(`${marker} is not yours`);
    return marker;
  };
  const write = (tenant, marker) => ({ owner: tenant.id, marker });
  await t.rejects(check({ write, read }), failure(/is not yours/));
});

t.test("a change to the other tenant's data fails", async (t) => {
  const probe = {
    write: (tenant, marker) => ({ owner: tenant.id, marker, done: false }),
    read: (tenant, row) => (row.owner === tenant.id ? row : null),
    change: (_tenant, row) => (row.done = true),
  };
  await t.rejects(check(probe), failure(/changed what tenant/));
});

t.test('a probe that reaches nothing does not pass', async (t) => {
  const read = (tenant) => tenant.inject('/v1/itmes');
  await t.rejects(check({ read }), failure(/did not read its own marker.*NOT_FOUND/));
  await t.rejects(check({ read, modes: [] }), failure(/nothing would be checked/));
});

t.test('tokens carry any claims', async (t) => {
  const acme = await app.addTenant({ id: 'acme', name: 'Acme' });
  const headers = { authorization: `Bearer ${await app.token({ scope: 'leasehold:admin' })}` };
  t.equal((await acme.inject('/admin/tenants/acme')).statusCode, 403);
  t.has((await acme.inject({ url: '/admin/tenants/acme', headers })).json(), { name: 'Acme' });
});

t.test('closing, or a failed start, leaves the given server as it was', async (t) => {
  const db = await testDatabase(t);
  const app = await createTestApp({ databaseUrl: db.url });
  t.teardown(() => app.close());
  const owned = () =>
    db.sql('select datname from pg_database where datdba = $1::regrole', [db.owner]);
  const acme = await app.addTenant('last');
  await app.addTenant({ id: 'apart', mode: 'database' });
  const [{ login }] = await acme.lease(({ em }) => em.execute('select current_user as login'));
  t.ok((await owned()).length > 2);
  await app.close();
  await t.rejects(createTestApp({ modules: ['./absent.js'], databaseUrl: db.url }), /absent/);
  t.same(await owned(), [{ datname: db.database }]);
  t.same(await db.sql('select from pg_roles where rolname = $1', [login]), []);
  t.same(await query(db.url, `select from pg_namespace where nspname like 'leasehold%'`), []);
});
