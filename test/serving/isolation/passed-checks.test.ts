import t from 'tap';
import { Connection } from '../../../src/postgres/connection.ts';
import { MIGRATION_LOCK_KEY } from '../../../src/postgres/migration-lock-key.ts';
import { PassedCheckStore } from '../../../src/registry/passed-check-store.ts';
import { ISOLATION_FAULTS } from '../../../src/serving/isolation/isolation-faults.ts';
import { eventually, startApp } from '../../support/app.ts';
import { migrate, notes, sqlIn } from '../../support/notes.ts';
import { connectTo, ownCluster, withParts } from '../../support/postgres.ts';

const REFUSED = { code: 'TENANT_UNAVAILABLE', message: /fail an isolation check/ };
const indexed = { name: '002', up: 'create index on notes (tenant_id, lower(body))' };

// The digest covers the cluster's roles, which other tests would change.
const db = await (await ownCluster(t)).testDatabase();
const app = await startApp(t, { db, modules: [notes(indexed)] });
let running = app;

let tenants = 0;

/** A registration or a migration does not wait for a check that is slow. */
const checked = (id, after = '') =>
  eventually(async () => {
    const { runtime } = running;
    const { placements } = await runtime.registry.tenants.byName(id);
    const { digest = after } = (await runtime.registry.passedChecks.get(placements.main.id)) ?? {};
    return digest !== after && digest;
  });

async function newTenant(t) {
  const id = `t${++tenants}`;
  await app.register(id, { mode: 'database' });
  await checked(id);
  const runs = t.capture(Connection.prototype, 'run', Connection.prototype.run);
  /** Admits the tenant as an instance does that has not served it yet. */
  const meet = async ({ runtime } = app, known?) => {
    const record = await runtime.registry.tenants.byName(id);
    const access = known ?? runtime.leases.serve(record).placementAccess('main');
    runs();
    await access.admit({ tenant: id }, record.key);
    const searched = runs.args().some(([all]) => all.some(({ text }) => text === ISOLATION_FAULTS));
    return { searched, access, placement: record.placements.main };
  };
  return { id, meet, sql: (text) => sqlIn(app, id, text) };
}

await t.test('a database that is as its registration left it is not searched again', async (t) => {
  const { meet, sql, id } = await newTenant(t);
  await app.withTenant(id, ({ em }) => em.execute(`insert into notes (body) values ('x')`));
  await sql('analyze');
  const { searched, access } = await meet();
  t.notOk(searched);
  t.ok(access.triesLightBinding);
  t.match(
    access.searchViews.reroute({ text: `select from notes where lower(body) = 'x'` }),
    /leasehold_search/,
  );
});

await t.test('after a change it is searched, once', async (t) => {
  const { meet, sql } = await newTenant(t);
  await sql('create index on notes (body)');
  t.ok((await meet()).searched);
  t.notOk((await meet()).searched);
});

await t.test('a fault is found, and is never stored as a pass', async (t) => {
  const { meet, sql } = await newTenant(t);
  await sql('alter policy leasehold_tenant on notes using (true)');
  await t.rejects(meet(), REFUSED);
  await t.rejects(meet(), REFUSED);
});

await t.test('nor is a pass stored if the database changed during the search', async (t) => {
  const { meet, sql } = await newTenant(t);
  await sql('grant truncate on notes to public');
  const { run } = Connection.prototype;
  t.capture(Connection.prototype, 'run', async function (statements, ...rest) {
    if (statements.some(({ text }) => text === ISOLATION_FAULTS))
      await sql('revoke truncate on notes from public');
    return run.call(this, statements, ...rest);
  });
  const saves = t.capture(PassedCheckStore.prototype, 'save', async () => {});
  await meet();
  t.same(saves(), []);
});

await t.test('what is excused while a migration runs is refused once it has died', async (t) => {
  const { meet, sql } = await newTenant(t);
  const { database, schema } = (await meet()).placement;
  const migration = await connectTo(t, withParts(db.superuserUrl, { pathname: database }));
  await migration.query(`select pg_advisory_lock(${MIGRATION_LOCK_KEY})`, [schema]);
  await sql('create table half (tenant_id uuid)');
  await meet();
  await migration.query('select pg_advisory_unlock_all()');
  await t.rejects(meet(), REFUSED);
});

await t.test('after `recheck` it is searched, whatever the digest', async (t) => {
  const { meet } = await newTenant(t);
  const { access } = await meet();
  access.recheck();
  t.ok((await meet(app, access)).searched);
});

await t.test("doctor's request for a check forgets the pass", async (t) => {
  const { meet } = await newTenant(t);
  await app.runtime.registry.placements.requestRecheck((await meet()).placement.id);
  t.ok((await meet()).searched);
});

await t.test('a registry that fails or hangs only costs the search', async (t) => {
  for (const answer of [() => Promise.reject(new Error('away')), () => new Promise(() => {})]) {
    await t.test(async (t) => {
      const { meet } = await newTenant(t);
      t.capture(PassedCheckStore.prototype, 'get', answer);
      t.capture(PassedCheckStore.prototype, 'save', answer);
      t.ok((await meet()).searched);
    });
  }
});

await t.test('a migration leaves a pass behind', async (t) => {
  const { meet, id } = await newTenant(t);
  const before = await checked(id);
  const later = { name: '003', up: 'alter table notes add title text' };
  const next = await startApp(t, { like: app, modules: [notes(indexed, later)] });
  running = next;
  await app.app.close();
  t.equal((await migrate(next)).status, 'failed', 'an earlier test has left a tenant with a fault');
  await checked(id, before);
  t.notOk((await meet(next)).searched);
});
