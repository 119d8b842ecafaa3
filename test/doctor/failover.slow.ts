import t from 'tap';
import { Admin } from '../../src/fleet/admin/admin.ts';
import { eventually, MODES } from '../support/app.ts';
import { startFailoverPair } from '../support/failover.ts';
import { hasPgBouncer, startPgBouncer } from '../support/pgbouncer.ts';
import { connectTo, withParts } from '../support/postgres.ts';
import { doctor, only, startDeployment } from './setup.ts';

const ofCheck = (findings, wanted) => findings.filter(({ check }) => check === wanted);
const doubted = ({ notes }) => ofCheck(notes, 'orphan').flatMap(({ tenants }) => tenants);

/**
 * A tenant of each mode on a primary with a standby. `withOther(url)` is the configuration with a
 * second server, whose address is that of `url`, and whose database is empty.
 */
async function startPair(t) {
  const pair = await startFailoverPair(t);
  const { db } = pair;
  const spare = `${db.database}_spare`;
  await db.sql(`create database ${spare} owner ${db.owner}`);
  const app = await startDeployment(t, { db });
  for (const mode of MODES) await app.register(mode, { mode });
  const withOther = (url) => {
    const other = { url: withParts(db.url, { port: new URL(url).port, pathname: spare }) };
    return { ...app.config, controlUrl: db.url, servers: { ...app.config.servers, other } };
  };
  return { pair, app, withOther };
}

await t.test("a pooler's connections to the old primary", { skip: !hasPgBouncer }, async (t) => {
  const pair = await startFailoverPair(t);
  const { db } = pair;
  await db.sql(`create database ${db.database}_pooled owner ${db.owner}`);
  const bouncer = await startPgBouncer(t, { ...db, poolSize: 6 });
  const pooled = { url: withParts(bouncer.url, { pathname: `${db.database}_pooled` }) };
  const servers = { main: { url: db.url }, pooled };
  const app = await startDeployment(t, { db, servers, controlUrl: db.url });
  await app.register('sound', { mode: 'database', server: 'pooled' });
  await app.register('harmed', { mode: 'database', server: 'pooled' });
  const { database } = (await app.recordOf('harmed')).placements.main;
  await app.app.close();
  await pair.failOver();
  await db.sql('alter table items disable row level security', [], database);

  const diagnosis = await app.doctor();
  only(t, diagnosis.findings, { check: 'isolation', tenants: ['harmed'] });
  t.same(doubted(diagnosis), [], 'are not used for the checks');
});

await t.test('a pooler keeps its connections to a replica', { skip: !hasPgBouncer }, async (t) => {
  const { pair, app } = await startPair(t);
  const { port } = new URL(pair.standby.url);
  const bouncer = await startPgBouncer(t, { url: withParts(pair.db.url, { port }) });
  const servers = { main: { url: pair.db.url, replicas: [bouncer.url] } };
  const sessions = () =>
    pair.standby.sql('select pid from pg_stat_activity where usename = $1', [pair.db.owner]);
  t.same(await app.findings({ servers }), []);
  const before = await sessions();
  t.same(await app.findings({ servers }), []);
  t.equal(before.length, 1);
  t.same(await sessions(), before);
});

await t.test('a pooler in front of a standby is a finding', { skip: !hasPgBouncer }, async (t) => {
  const { pair, withOther } = await startPair(t);
  const { port } = new URL(pair.standby.url);
  const bouncer = await startPgBouncer(t, { url: withParts(pair.db.url, { port }) });
  const { findings } = await doctor(withOther(bouncer.url));
  only(t, findings, { where: 'server other', problem: /is a standby/ });
});

await t.test('a connection string that leads to the old primary is a finding', async (t) => {
  const pair = await startFailoverPair(t);
  const far = await pair.old.testDatabase();
  const connections = { allowedHosts: [new URL(far.url).host] };
  const app = await startDeployment(t, { connections });
  await app.register('far', { connectionString: far.url });
  t.same(await app.findings(), []);
  await pair.failOver();
  only(t, await app.findings(), { problem: /is read-only/, remedy: /string/, tenants: ['far'] });
});

await t.test('the same storage on two servers', async (t) => {
  const { pair, app, withOther } = await startPair(t);
  const all = MODES.toSorted();
  /** The tenants' server leads to the old primary, and the other one to the new. */
  const behind = () => {
    const config = withOther(pair.db.url);
    const main = { url: withParts(app.db.url, { port: pair.old.port }) };
    return { ...config, servers: { ...config.servers, main } };
  };

  await t.test('is no orphan on a standby', async (t) => {
    const config = withOther(pair.standby.url);
    await eventually(async () => doubted(await doctor(config)).length === all.length);
    only(t, (await doctor(config)).findings, { where: 'server other', problem: /is a standby/ });
  });

  await t.test('is no orphan if the address changes servers during the checks', async (t) => {
    await pair.promote();
    const holder = await connectTo(t, withParts(pair.db.url, { port: pair.old.port }));
    await holder.query('begin; lock leasehold_catalog.residents');
    const running = doctor(withOther(pair.db.url), 1);
    const waits = `select from pg_stat_activity
      where application_name = 'leasehold-doctor' and wait_event_type = 'Lock'`;
    await eventually(async () => (await pair.old.sql(waits)).length > 0);
    pair.switchAddress();
    await holder.query('rollback');
    const diagnosis = await running;
    t.same(diagnosis.findings, []);
    t.match(doubted(diagnosis), ['schema', 'shared']);
  });

  await t.test('is an orphan if both servers take writes', async (t) => {
    const { findings } = await doctor(withOther(pair.old.url));
    t.same(findings.flatMap(({ tenants }) => tenants).sort(), all);
    t.ok(findings.every(({ check, sql }) => check === 'orphan' && sql));
  });

  await t.test('is no orphan on the old primary', async (t) => {
    await pair.demote();
    const diagnosis = await doctor(withOther(pair.old.url));
    only(t, diagnosis.findings, { where: 'server other', problem: /is read-only/ });
    t.same(doubted(diagnosis).sort(), all);
  });

  await t.test("is no orphan on the new primary, if the tenants' address is behind", async (t) => {
    const diagnosis = await doctor(behind());
    only(t, diagnosis.findings, { where: 'server main', problem: /is read-only/ });
    t.same(doubted(diagnosis).sort(), all);
    t.match(ofCheck(diagnosis.notes, 'orphan')[0], {
      where: /^server other/,
      problem: /on server main under the same names: server main is read-only/,
    });
  });

  await t.test('gets no SQL that deletes it, if only the new primary has it', async (t) => {
    const late = await startDeployment(t, { like: app });
    for (const mode of MODES) await late.register(`late-${mode}`, { mode });
    const orphans = ofCheck((await doctor(behind())).findings, 'orphan');
    t.same(
      orphans.flatMap(({ tenants }) => tenants).sort(),
      all.map((mode) => `late-${mode}`),
    );
    t.ok(orphans.every(({ command, sql }) => /--server other/.test(command) && !sql));
  });

  await t.test('can be attached on the new primary, and then serves', async (t) => {
    const instance = await startDeployment(t, { like: app, ...behind() });
    const admin = new Admin(instance.runtime, { actor: 'test', trusted: true });
    const { database } = (await instance.recordOf('database')).placements.main;
    await admin.attach('database', { server: 'other', database });
    t.equal((await instance.as('database')('POST', '/v1/items', { sku: 'x' })).status, 201);
  });
});
