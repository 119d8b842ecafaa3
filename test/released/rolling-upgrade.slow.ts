import t from 'tap';
import { eventually, MODES } from '../support/app.ts';
import { ownCluster } from '../support/postgres.ts';
import { answerTo, move, succeeded } from './support/client.ts';
import { createDeployment } from './support/deployment.ts';
import { copyInto } from './support/life-cycle.ts';
import { currentProject, releasedProject } from './support/project.ts';
import { needsHistory, RELEASES } from './support/releases.ts';
import { assertShop, assertWritable, fillShop, readShop } from './support/shop.ts';
import { startTraffic } from './support/traffic.ts';

for (const release of RELEASES) {
  await t.test(`${release.version} serves beside the current code`, needsHistory(), (t) =>
    testRollingUpgrade(t, release),
  );
}

async function testRollingUpgrade(t, release) {
  // Release 0.1.0 fails to drop a database while autovacuum is working in it.
  const cluster = await ownCluster(t, { settings: { autovacuum: 'off' } });
  const deployment = await createDeployment(t, cluster);
  const projects = { old: await releasedProject(t, release), new: currentProject(t, release) };
  // An instance leaves operations to those with the modules of whoever asked, for some seconds.
  // With an empty module of its own, each version therefore runs the operations that it is given.
  function configure(project, emptyModule) {
    project.write('empty.ts', `export default { name: '${emptyModule}' };`);
    const modules = ['leasehold/commerce', copyInto(project, 'marked-modules.ts'), './empty.ts'];
    deployment.configure(project, { modules });
  }
  configure(projects.old, 'old');
  configure(projects.new, 'new');

  const servers = { old: await deployment.serve(projects.old) };
  const acknowledged = {};
  const connectionString = await deployment.externalDatabase();
  for (const tenant of [
    ...MODES.map((mode) => ({ id: mode, mode })),
    { id: 'sealed', connectionString },
  ]) {
    await servers.old.admin('POST', '/admin/tenants', tenant);
    acknowledged[tenant.id] = { notes: [], papers: [], customers: [] };
  }
  const traffic = { old: startTraffic(t, servers.old, acknowledged) };
  async function assertServing(t) {
    for (const [age, { failures }] of Object.entries(traffic)) {
      t.strictSame(await failures(), [], `no request to the ${age} instance has failed`);
    }
  }
  async function start(age) {
    servers[age] = await deployment.serve(projects[age]);
    traffic[age] = startTraffic(t, servers[age], acknowledged);
  }
  async function stop(t, age) {
    t.strictSame(await traffic[age].stop(), [], `no request to the ${age} instance has failed`);
    await servers[age].stop();
  }
  await assertServing(t);

  await start('new');
  await t.test('both serve once the new instance has started', assertServing);

  await t.test('both serve once every stored format is upgraded', async (t) => {
    await projects.new.run('migrate', '--repair');
    await assertServing(t);
  });

  const shops = {};
  for (const [age, otherAge] of [
    ['new', 'old'],
    ['old', 'new'],
  ]) {
    const [server, other] = [servers[age], servers[otherAge]];

    await t.test(`the ${otherAge} instance serves what the ${age} one registers`, async (t) => {
      for (const tenant of [
        ...MODES.map((mode) => ({ id: `${age}-${mode}`, mode })),
        { id: `${age}-sealed`, connectionString: await deployment.externalDatabase() },
      ]) {
        const { id } = tenant;
        t.equal(await answerTo(other.as(id)), 'TENANT_UNKNOWN');
        await server.admin('POST', '/admin/tenants', tenant);
        await fillShop(server.as(id), id);
        await eventually(async () => (await answerTo(other.as(id))) === 'served');
        await assertWritable(t, other.as(id), id);
        shops[id] = await readShop(servers.old.as(id));
        await assertShop(t, servers.new.as(id), shops[id], `both read the same of ${id}`);
      }
    });

    await t.test(`the ${otherAge} instance hears the ${age} one's suspension`, async (t) => {
      const id = `${age}-schema`;
      t.equal(await answerTo(other.as(id)), 'served');
      for (const [status, answer] of [
        ['suspended', 'TENANT_SUSPENDED'],
        ['active', 'served'],
      ]) {
        await server.admin('PATCH', `/admin/tenants/${id}`, { status });
        await t.resolves(eventually(async () => (await answerTo(other.as(id))) === answer));
      }
    });

    await t.test(`both serve tenants that the ${age} instance moves`, async (t) => {
      const printedBefore = other.output.stdout.length;
      for (const id of MODES) {
        const now = (await server.admin('GET', `/admin/tenants/${id}`)).mode;
        const mode = MODES[(MODES.indexOf(now) + 1) % MODES.length];
        await move(server, id, mode);
        await eventually(async () => (await other.as(id)('GET', '/v1/tenant')).mode === mode);
      }
      const printed = other.output.stdout.slice(printedBefore);
      t.notOk(printed.includes('creating tables'), `the ${otherAge} instance ran none of them`);
      await assertServing(t);
    });
  }

  await t.test('each instance purges tenants that the other has registered', async (t) => {
    const purged = [];
    for (const [age, otherAge] of [
      ['old', 'new'],
      ['new', 'old'],
    ]) {
      for (const id of MODES.map((mode) => `${otherAge}-${mode}`)) {
        await servers[age].admin('DELETE', `/admin/tenants/${id}?purge=true`);
        await eventually(async () => (await answerTo(servers[otherAge].as(id))) !== 'served');
        purged.push(id);
      }
    }
    const left = (await deployment.storedTexts()).filter((text) => purged.includes(text));
    t.strictSame(left, []);
    await assertServing(t);
  });

  await t.test('the old instance restarts on the upgraded formats', async (t) => {
    await stop(t, 'old');
    await start('old');
    for (const id of ['new-sealed', 'old-sealed']) {
      await assertShop(t, servers.old.as(id), shops[id], id);
    }
    await assertServing(t);
  });

  await t.test('the old instance runs a move that the new code has queued', async (t) => {
    await stop(t, 'new');
    configure(projects.new, 'old');
    const command = 'tenants move sealed --mode schema --no-wait --json'.split(' ');
    await succeeded(servers.old, await projects.new.run(...command));
    await start('new');
    await assertServing(t);
  });

  await t.test('every acknowledged write is stored once, for its own tenant', async (t) => {
    t.strictSame(await Promise.all([traffic.old.stop(), traffic.new.stop()]), [[], []]);
    for (const [age, server] of Object.entries(servers)) {
      for (const [id, written] of Object.entries(acknowledged)) {
        const tables = await server.as(id)('GET', '/v1/tables');
        for (const [table, texts] of Object.entries(written)) {
          const stored = tables[table].map((row) => row.text ?? row.name);
          t.strictSame(stored.sort(), texts.toSorted(), `${table} of ${id}, on the ${age} one`);
        }
      }
    }
  });

  await t.test('doctor has no finding once the upgrade is finished', async (t) => {
    await servers.old.stop();
    await projects.new.run('migrate');
    t.strictSame((await projects.new.run('doctor', '--json')).findings, []);
  });
}
