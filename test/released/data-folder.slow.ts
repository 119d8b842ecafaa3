import { join } from 'node:path';
import t from 'tap';
import { client } from './support/client.ts';
import { assertMigrated, assertPortable, copyInto } from './support/life-cycle.ts';
import { currentProject, releasedProject, temporaryFolder } from './support/project.ts';
import { needsHistory, RELEASES } from './support/releases.ts';
import { assertShop, assertWritable, fillShop, readShop, releasedFields } from './support/shop.ts';

/** The example tenants, one in each mode. */
const IDS = ['acme', 'globex', 'initech'];

for (const release of RELEASES) {
  await t.test(`a data folder of ${release.version} opens whole`, needsHistory(), (t) =>
    testDataFolder(t, release),
  );
}

async function testDataFolder(t, release) {
  const dataDir = ['--data-dir', join(temporaryFolder(t), 'data')];
  const released = await releasedProject(t, release);
  const current = currentProject(t, release);
  const tokens = {};
  async function startDev(project, module) {
    const dev = await project.start(['dev', '--port', '0', '--module', module, ...dataDir]);
    // Made once, by the release. Its tokens must be accepted later too.
    for (const name of ['--admin', ...IDS]) {
      tokens[name] ??= await released.run('token', name, ...dataDir);
    }
    const as = (id) => client(dev.origin, (tokens[id] ??= current.run('token', id, ...dataDir)));
    return { ...dev, as, admin: client(dev.origin, tokens['--admin']) };
  }

  let dev = await startDev(released, './stored/modules.ts');
  const shops = {};
  for (const id of IDS) {
    await fillShop(dev.as(id), id);
    shops[id] = await readShop(dev.as(id));
  }
  const tenants = await released.run('tenants', 'list', '--json', ...dataDir);
  await dev.stop();

  dev = await startDev(current, './stored/modules.ts');
  await t.test('the commands find the tenants, and doctor has no finding', async (t) => {
    const listed = await current.run('tenants', 'list', '--json', ...dataDir);
    t.strictSame(releasedFields(listed, tenants), tenants);
    t.strictSame((await current.run('doctor', '--json', ...dataDir)).findings, []);
  });

  await t.test('each tenant has exactly its rows, with the demo data once', async (t) => {
    for (const id of IDS) {
      await assertShop(t, dev.as(id), shops[id], id);
      await assertWritable(t, dev.as(id), id);
      shops[id] = await readShop(dev.as(id));
    }
    t.notMatch(dev.output.stdout + dev.output.stderr, /demo data/, 'it is not tried again');
  });

  await dev.stop();
  dev = await startDev(current, copyInto(current, 'later-modules.ts'));
  await t.test('each tenant can be migrated, exported, moved and purged', async (t) => {
    for (const id of IDS) {
      await assertMigrated(t, dev.as(id), shops[id], id);
      await assertPortable(t, dev, id);
    }
  });
}
