import t from 'tap';
import { byHand } from '../support/notes.ts';
import { eventually, MODES, startApp } from '../support/app.ts';
import { ownCluster, replicaOf, withParts } from '../support/postgres.ts';
import { Item, shelves } from '../support/shelves.ts';

async function look(em) {
  const [row] = await em.execute(
    'select pg_is_in_recovery() as replica, array(select sku from items order by 1) as skus',
  );
  return row;
}

const probe = {
  name: 'probe',
  dependsOn: ['shelves'],
  routes(app) {
    app.get('/look', { config: { leasehold: { configuration: 'read-only' } } }, ({ em }) =>
      look(em),
    );
  },
};

const primary = await ownCluster(t);
const replica = await replicaOf(t, primary);
const db = await primary.testDatabase();
const lenient = await startApp(t, {
  db,
  server: { replicas: [withParts(db.url, { port: replica.port })] },
  modules: [shelves, probe],
  connections: { maxReplicaLagMs: 120_000 },
  configurations: { 'primary-read': { readOnly: true, replica: false } },
});
const other = await startApp(t, { like: lenient });
for (const id of [...MODES, 'neighbour'])
  await lenient.register(id, id === 'neighbour' ? {} : { mode: id });
await lenient.as('neighbour')('POST', '/v1/items', { sku: 'not yours' });

const read = async ({ as }, tenant, headers?) =>
  (await as(tenant)('GET', '/v1/look', undefined, headers)).body;
const fromReplica = (app, tenant, headers?) =>
  eventually(async () => {
    const seen = await read(app, tenant, headers);
    return seen.replica && seen;
  });

/** Registers a tenant with the item `mine`, and waits until the replica has it. */
async function tenantWithItem(id, mode) {
  const client = await lenient.register(id, { mode });
  await client('POST', '/v1/items', { sku: 'mine' });
  await eventually(async () => (await fromReplica(lenient, id)).skus.length > 0);
  return id;
}

async function pauseReplay(t) {
  await replica.sql('select pg_wal_replay_pause()');
  t.teardown(() => replica.sql('select pg_wal_replay_resume()'));
  await eventually(
    async () => (await replica.sql(`select where pg_get_wal_replay_pause_state() = 'paused'`))[0],
  );
}

for (const mode of MODES) {
  t.test(
    `${mode}: a client reads its own write on any instance, while replay is paused`,
    async (t) => {
      t.same(await fromReplica(other, mode), { replica: true, skus: [] });
      await pauseReplay(t);
      const { headers } = await lenient.as(mode)('POST', '/v1/items', { sku: 'mine' });
      const position = { 'leasehold-position': headers['leasehold-position'] };
      t.same(
        await read(other, mode),
        { replica: true, skus: [] },
        'without the position, it is stale',
      );
      t.same(await read(other, mode, position), { replica: false, skus: ['mine'] });
      await replica.sql('select pg_wal_replay_resume()');
      // The position can lie just past the last record, so the log has to move on.
      await primary.sql('select txid_current()');
      t.same(await fromReplica(other, mode, position), { replica: true, skus: ['mine'] });
    },
  );

  t.test(`${mode}: one lease reads from the replica and writes to the primary`, async (t) => {
    const id = await tenantWithItem(`both-${mode}`, mode);
    await pauseReplay(t);
    await lenient.withTenant(id, async ({ em, emFor }) => {
      t.has(await look(emFor('primary-read')), { replica: false });
      t.has(await look(emFor('read-only')), { replica: true });
      t.has(await emFor('read-only').transactional(look), { replica: true });
      await em.persist(em.create(Item, { sku: 'next' })).flush();
      t.same(await look(emFor('read-only')), { replica: false, skus: ['mine', 'next'] });
      await t.rejects(emFor('read-only').execute('delete from items'), { code: 'READ_ONLY' });
    });
  });
}

t.test('a write that looks like a read keeps the lease off the replica', async (t) => {
  await lenient.register('viewer', { mode: 'schema' });
  await byHand(
    lenient,
    'viewer',
    `create function add_tag() returns int language sql
       begin atomic insert into tags (id, label) values (gen_random_uuid(), 'x'); select 1; end;
     create view adding with (security_invoker) as select add_tag(); grant select on adding to public`,
  );
  await fromReplica(lenient, 'viewer');
  await lenient.withTenant('viewer', async ({ em, emFor }) => {
    await em.execute('select * from tags');
    t.has(await look(emFor('read-only')), { replica: true });
    await em.execute('select * from adding');
    t.has(await look(emFor('read-only')), { replica: false });
  });
});

t.test("a replica is read with the restricted login, and not the owner's", async (t) => {
  const { login } = (await lenient.runtime.registry.tenants.byName('shared')).placements.main;
  const seen = await eventually(() =>
    lenient.withTenant('shared', async ({ emFor }) => {
      const text = 'select pg_is_in_recovery() as replica, session_user::text as login';
      const [row] = await emFor('read-only').execute(text);
      return row.replica && row;
    }),
  );
  t.equal(seen.login, login);
});

t.test('a read gives no position, and a made-up one is refused', async (t) => {
  const client = lenient.as('shared');
  t.equal((await client('GET', '/v1/items')).headers['leasehold-position'], undefined);
  t.has(await read(lenient, 'shared', { 'leasehold-position': '0/1' }), {
    code: 'VALIDATION_FAILED',
  });
});

t.test('a tenant that the replica does not have yet is read from the primary', async (t) => {
  await pauseReplay(t);
  for (const mode of MODES) {
    await lenient.register(`new-${mode}`, { mode });
    t.same(await read(lenient, `new-${mode}`), { replica: false, skus: [] }, mode);
  }
});

t.test('a replica that lags gets no reads until it has caught up', async (t) => {
  const strict = await startApp(t, { like: lenient, connections: { maxReplicaLagMs: 500 } });
  await fromReplica(strict, 'shared');
  await pauseReplay(t);
  await strict.as('shared')('POST', '/v1/items', { sku: 'late' });
  const seen = await eventually(async () => {
    const seen = await read(strict, 'shared');
    return seen.skus.includes('late') && seen;
  });
  t.equal(seen.replica, false);
  await replica.sql('select pg_wal_replay_resume()');
  t.has((await fromReplica(strict, 'shared')).skus, ['late']);
});

t.test('reads go on while the replica is down, and return to it', async (t) => {
  const id = await tenantWithItem('outage', 'schema');
  await replica.stop('immediate');
  const reads = await Promise.all(Array.from({ length: 5 }, () => read(lenient, id)));
  t.same(reads, Array(5).fill({ replica: false, skus: ['mine'] }));
  await replica.start();
  t.ok(await fromReplica(lenient, id));
});

t.test('all placements of a server share one watch of its replicas', async (t) => {
  const watches = new Set();
  for (const id of MODES)
    watches.add((await lenient.runtime.leases.find(id)).placementAccess('main').replicas.watch);
  t.equal(watches.size, 1);
});

t.test('session variables are set on a replica', async (t) => {
  const text = `select pg_is_in_recovery() as replica, current_setting('app.who') as who`;
  const onReplica = async ({ emFor }) => {
    const em = emFor('read-only');
    em.setSessionContext({ variables: { 'app.who': 'ann' } });
    const rows = [...(await em.execute(text)), ...(await em.getConnection().execute(text))];
    return rows.every(({ replica }) => replica) && rows.map(({ who }) => who);
  };
  t.same(await eventually(() => lenient.withTenant('neighbour', onReplica)), ['ann', 'ann']);
});
