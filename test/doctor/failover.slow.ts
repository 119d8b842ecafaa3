import t from 'tap';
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

await t.test('the same storage on two servers', async (t) => {
  const { pair, app, withOther } = await startPair(t);
  const all = MODES.toSorted();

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
    t.same(findings, ofCheck(findings, 'orphan'));
  });

  await t.test('is no orphan on the old primary', async (t) => {
    await pair.demote();
    const diagnosis = await doctor(withOther(pair.old.url));
    only(t, diagnosis.findings, { where: 'server other', problem: /is read-only/ });
    t.same(doubted(diagnosis).sort(), all);
  });

  await t.test("is no orphan on the new primary, if the tenants' address is behind", async (t) => {
    const config = withOther(pair.db.url);
    const main = { url: withParts(app.db.url, { port: pair.old.port }) };
    const diagnosis = await doctor({ ...config, servers: { ...config.servers, main } });
    only(t, diagnosis.findings, { where: 'server main', problem: /is read-only/ });
    t.same(doubted(diagnosis).sort(), all);
  });
});
