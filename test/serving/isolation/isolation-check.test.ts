import { hash, randomUUID } from 'node:crypto';
import t from 'tap';
import { Connection } from '../../../src/postgres/connection.ts';
import { confirmFaults } from '../../../src/serving/isolation/confirm-faults.ts';
import { IsolationCheck } from '../../../src/serving/isolation/isolation-check.ts';
import { ISOLATION_FAULTS } from '../../../src/serving/isolation/isolation-faults.ts';
import { eventually, startApp } from '../../support/app.ts';
import { notes, sqlIn } from '../../support/notes.ts';
import { connectTo } from '../../support/postgres.ts';
import { performance } from '../../../src/timers.ts';
import { holdTimers } from '../../support/hold-timers.ts';

const TEN_MINUTES = 10 * 60_000;
const DAMAGE = 'alter table notes no force row level security';
const REPAIR = 'alter table notes force row level security';
const REFUSED = { code: 'TENANT_UNAVAILABLE', message: /fail an isolation check/ };

const app = await startApp(t, { modules: [notes()] });
const { db } = app;
const { addresses, leases, log, registry, settings } = app.runtime;

// From here on, the clock moves only when a test moves it.
let now = Math.ceil(performance.now());
t.capture(performance, 'now', () => now);

const accessTo = (record, changes = {}) => {
  const main = { ...record.placements.main, ...changes };
  return leases.serve({ ...record, placements: { main } }).placementAccess('main');
};

/** A new tenant whose placement has not been checked yet. */
async function newTenant(mode = 'schema') {
  const id = `t-${randomUUID()}`;
  const client = await app.register(id, { mode });
  const record = await registry.tenants.byName(id);
  const access = accessTo(record);
  return {
    record,
    access,
    sql: (text) => sqlIn(app, id, text),
    status: async () => (await client('GET', '/v1/notes')).status,
    admit: async (through = access) => through.admit({ tenant: id }, record.key),
  };
}

/** Returns a function that gives the batches sent for isolation checks since it was last called. */
function watchChecks(t) {
  const runs = t.capture(Connection.prototype, 'run', Connection.prototype.run);
  return () =>
    runs
      .args()
      .map(([statements]) => statements.map(({ text }) => text))
      .filter((texts) => texts.includes(ISOLATION_FAULTS));
}

/** Holds up every check that starts from now on, until `release` is called. */
async function blockChecks(t) {
  const blocker = await connectTo(t, db.superuserUrl);
  await blocker.query('begin; lock table leasehold_catalog.revived_ids');
  const waiting = `select pid from pg_stat_activity where datname = current_database() and wait_event = 'relation'`;
  return {
    blockedPid: async () => (await eventually(async () => (await db.sql(waiting))[0])).pid,
    release: () => blocker.query('rollback'),
  };
}

await t.test('a placement that has passed is checked again after ten minutes', async (t) => {
  const { sql, status } = await newTenant();
  // Receives the notifications about the registration, which would also cause a new check.
  await registry.listener.query('select 1');
  t.equal(await status(), 200);
  await sql(DAMAGE);
  const checks = watchChecks(t);
  now += TEN_MINUTES - 1;
  t.equal(await status(), 200);
  t.same(checks(), []);
  now += 1;
  t.equal(await status(), 200, 'the request that starts the check does not wait for it');
  await eventually(async () => (await status()) === 503, 5000);
  const logged = app.logs.findLast(({ msg }) => msg === 'placement is not served');
  t.match(logged, { faults: [/notes lacks its forced tenant policy/] });
});

await t.test('the first callers wait for one check, which runs without JIT', async (t) => {
  const { admit } = await newTenant();
  const checks = watchChecks(t);
  await Promise.all([admit(), admit(), admit()]);
  const [texts, ...later] = checks();
  t.same(later, []);
  t.match(texts.slice(0, texts.indexOf(ISOLATION_FAULTS)).join(), /'jit', 'off'/);
});

await t.test('a placement that fails is refused, and checked again after a second', async (t) => {
  const { admit, sql } = await newTenant();
  await sql(DAMAGE);
  await t.rejects(admit(), REFUSED);
  await sql(REPAIR);
  now += 999;
  await t.rejects(admit(), REFUSED);
  now += 1;
  await t.resolves(admit());
});

await t.test('after `recheck`, the next caller waits for a new check', async (t) => {
  const { access, admit, sql } = await newTenant();
  await admit();
  await sql(DAMAGE);
  access.recheck();
  await t.rejects(admit(), REFUSED);
});

await t.test('the login that is checked is the one that the server sees', async (t) => {
  const { admit, record, sql } = await newTenant();
  await sql(`grant truncate on notes to ${record.placements.main.login}`);
  await t.rejects(admit(accessTo(record, { login: 'named_otherwise' })), REFUSED);
});

await t.test('a check that cannot run admits only a placement that passed before', async (t) => {
  const { admit, record } = await newTenant();
  await admit();
  await db.sql('revoke select on pg_policy from public');
  t.teardown(() => db.sql('grant select on pg_policy to public'));
  await t.rejects(admit(accessTo(record)), { code: '42501' });

  now += TEN_MINUTES;
  const checks = watchChecks(t);
  // A second check starts only when the first has failed.
  let started = 0;
  await eventually(async () => {
    await admit();
    started += checks().length;
    return started >= 2;
  });
});

await t.test('a check that loses its connection is a 503, and the next one works', async (t) => {
  const { admit } = await newTenant();
  const { blockedPid, release } = await blockChecks(t);
  const refused = t.rejects(admit(), { code: 'TENANT_UNAVAILABLE', message: /was lost/ });
  await db.sql('select pg_terminate_backend($1)', [await blockedPid()]);
  await refused;
  await release();
  await t.resolves(admit());
});

await t.test('a check that gets no answer is given up', async (t) => {
  const { admit } = await newTenant();
  const { blockedPid, release } = await blockChecks(t);
  const timers = holdTimers(t, 30_000 + settings.connections.connectTimeoutMs);
  const refused = t.rejects(admit(), { code: 'TENANT_UNAVAILABLE', message: /was lost/ });
  await blockedPid();
  t.equal(timers.count(), 1);
  await timers.fire();
  await release();
  await refused;
  await t.resolves(admit());
});

await t.test('a check asks for maintenance, and goes on if that fails', async (t) => {
  const { admit, record } = await newTenant();
  const placement = record.placements.main;
  const catalog = {
    needsMaintenance: async () => true,
    maintain: () => Promise.reject(new Error('the owner is locked out')),
    revivedIds: async () => new Map(),
  };
  await admit(
    new IsolationCheck(addresses.requestEndpoint(placement), placement, { catalog, log }, () => {}),
  );
  t.match(app.logs.at(-1), { placement: placement.id, cause: 'the owner is locked out' });
});

await t.test('an id that the catalog has changed back is served at once', async (t) => {
  const { admit, record } = await newTenant();
  const placement = record.placements.main;
  const revivedIds = new Map([[hash('sha256', record.key), hash('sha256', `${record.key}other`)]]);
  const catalog = {
    needsMaintenance: async () => false,
    revivedIds: async () => new Map(revivedIds),
  };
  const check = new IsolationCheck(
    addresses.requestEndpoint(placement),
    placement,
    { catalog, log },
    () => {},
  );
  await t.rejects(admit(check), { code: 'TENANT_UNAVAILABLE', message: /belongs to another id/ });
  revivedIds.set(hash('sha256', record.key), hash('sha256', record.key + record.id));
  await t.resolves(admit(check));
});

await t.test('tenants of a shared placement share its check, in a bounded cache', async (t) => {
  const [one, two, own] = [await newTenant('shared'), await newTenant('shared'), await newTenant()];
  const first = accessTo(one.record);
  t.ok(accessTo(two.record) === first);
  t.ok(accessTo(own.record) !== accessTo(own.record), 'other placements take no room there');
  for (let n = 0; n < 256; n++) accessTo(one.record, { id: randomUUID() });
  t.ok(accessTo(one.record) !== first);
});

await t.test('a migration gives a placement a new check and new statements', async (t) => {
  const { record } = await newTenant('shared');
  const { migrations } = record.placements.main;
  const before = accessTo(record);
  const after = accessTo(record, { migrations: { ...migrations, later: ['001'] } });
  t.ok(after !== before);
  t.not(after.statementSuffix, before.statementSuffix);
  const other = accessTo(record, { id: randomUUID() });
  t.not(other.statementSuffix, before.statementSuffix, 'as another placement has');
});

await t.test('faults that keep changing are reported after four runs', async (t) => {
  const results = [['a'], ['b'], ['c'], ['d'], []];
  t.same(await confirmFaults(async () => results.shift()), ['d']);
});
