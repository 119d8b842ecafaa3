import { getEventListeners } from 'node:events';
import t from 'tap';
import { eventually, startApp } from '../support/app.ts';
import { gate, notes } from '../support/notes.ts';
import { holdTimers } from '../support/hold-timers.ts';

const LEAK_WARNING_MS = 123_456;

const app = await startApp(t, {
  modules: [notes()],
  pool: { leakWarningMs: LEAK_WARNING_MS },
  limits: { statementTimeoutMs: 7000 },
});
const { admin, db, logs, register, withTenant } = app;
const { leases, registry } = app.runtime;
await register('acme');

await t.test("a tenant's own limits apply, and the defaults where it has none", async (t) => {
  await register('tight', { limits: { maxContexts: 1, maxWaiting: 1 } });
  const held = gate();
  const holder = withTenant('tight', held.pass);
  await eventually(() => held.arrived);
  const waiter = withTenant('tight', ({ em }) => em.execute('show statement_timeout'));
  await eventually(() => leases.stats.waiting === 1);
  await t.rejects(
    withTenant('tight', () => {}),
    { code: 'TENANT_BUSY', message: /already has 1 callers waiting/ },
  );
  held.open();
  await holder;
  t.same(await waiter, [{ statement_timeout: '7s' }]);
});

await t.test('a lease that has ended leaves no timer, listener or record behind', async (t) => {
  const timers = holdTimers(t, LEAK_WARNING_MS);
  const { signal } = new AbortController();
  await withTenant('acme', () => t.same([...leases.holders], [['acme', 1]]), { signal });
  t.same([...leases.holders], []);
  t.same(getEventListeners(signal, 'abort'), []);
  t.equal(timers.count(), 0);
});

await t.test('a transaction that is left open is logged', async (t) => {
  logs.length = 0;
  await withTenant('acme', async ({ em }) => {
    await em.begin();
    await em.execute('select from notes');
  });
  t.match(logs, [{ tenant: 'acme', route: 'withTenant', msg: /open transaction/ }]);
});

await t.test('a caller whose signal has aborted takes no context', async (t) => {
  const emitted = t.capture(leases, 'emit');
  const reason = new Error('gave up');
  await t.rejects(
    withTenant('acme', () => {}, { signal: AbortSignal.abort(reason) }),
    reason,
  );
  t.same(emitted.args(), []);
});

await t.test('work does not start if its signal aborts as the lease begins', async (t) => {
  const controller = new AbortController();
  const reason = new Error('gave up');
  leases.once('lease', () => controller.abort(reason));
  await t.rejects(
    withTenant('acme', () => t.fail('the work ran'), { signal: controller.signal }),
    reason,
  );
  t.equal(leases.stats.leased, 0);
});

await t.test('a signal that aborts during the work stops its reads', async (t) => {
  const controller = new AbortController();
  const work = ({ em }) => {
    controller.abort();
    return em.execute('select from notes');
  };
  await t.rejects(withTenant('acme', work, { signal: controller.signal }), { code: 'LEASE_ENDED' });
});

await t.test('a lease does not follow its id to a new tenant', async (t) => {
  const first = await register('reused', { mode: 'schema' });
  await first('POST', '/v1/notes', { body: 'of the first' });
  await withTenant('reused', async ({ em }) => {
    await admin('DELETE', '/admin/tenants/reused?purge=true');
    const second = await register('reused');
    await second('POST', '/v1/notes', { body: 'of the second' });
    await t.rejects(em.execute('select body from notes'), { code: 'TENANT_UNKNOWN' });
  });
});

await t.test('a tenant whose registration has not finished is unknown', async (t) => {
  await register('unfinished');
  await db.sql(`update leasehold.tenants set status = 'provisioning' where id = 'unfinished'`);
  registry.localChanges.emit('change', 'name:unfinished');
  await t.rejects(
    withTenant('unfinished', () => {}),
    { code: 'TENANT_UNKNOWN' },
  );
});

await t.test('a handler cannot change the tenant that the next lease sees', (t) =>
  withTenant('acme', ({ tenant }) => {
    t.throws(() => Object.assign(tenant, { name: 'changed' }), /read only property/);
    t.throws(() => tenant.modules.push('added'), /not extensible/);
  }),
);

await t.test('a store is reached only through its own placement', async (t) => {
  const record = await registry.tenants.byName('acme');
  t.throws(() => leases.serve(record).placementAccess('vault'), {
    code: 'TENANT_UNAVAILABLE',
    message: /no database for "vault"/,
  });
  const { main } = record.placements;
  const served = leases.serve({ ...record, placements: { main, constructor: main } });
  t.equal(served.placementAccess('constructor').schema, main.schema, 'whatever its name is');
});

await t.test('draining ends the leases that are open at its deadline', async (t) => {
  const { leases } = (await startApp(t, { like: app })).runtime;
  const timers = holdTimers(t, 54_321);
  const lease = await leases.open(await leases.find('acme'), { purpose: 'test' });
  const drained = leases.drain(54_321);
  t.ok(lease.session.active);
  await timers.fire();
  t.notOk(lease.session.active);
  await drained;

  await leases.drain(54_321);
  t.equal(timers.count(), 0, 'a drain that ends in time leaves no timer');
});
