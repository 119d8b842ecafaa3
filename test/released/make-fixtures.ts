// Has a released commit write the small fixtures that are committed, in <version>/stored/.
// Usage: node scripts/from-source.js test/released/make-fixtures.ts <version>
import fs from 'node:fs';
import { join } from 'node:path';
import { createDeployment, newSecretKey } from './support/deployment.ts';
import { releasedProject } from './support/project.ts';
import { RELEASES } from './support/releases.ts';
import { fillShop, readShop } from './support/shop.ts';

const release = RELEASES.find(({ version }) => version === process.argv[2]);
if (!release) throw new Error('Name a version that is listed in support/releases.ts.');

// An existing file is never replaced: it is the record of what the release wrote.
const save = (name, content) =>
  fs.writeFileSync(join(release.folder, 'stored', name), content, { flag: 'wx' });
const saveJson = (name, value) => save(name, `${JSON.stringify(value, null, 2)}\n`);

await using cleanUp = new AsyncDisposableStack();
const t = { teardown: (undo) => cleanUp.defer(undo) };

const deployment = await createDeployment(t);
const project = await releasedProject(t, release);
const testKey = newSecretKey();
deployment.configure(project, { secretKeys: [testKey] });
const { admin, as } = await deployment.serve(project);

const tenant = {
  id: 'archived',
  name: 'Archived & Söhne',
  mode: 'schema',
  aliases: ['org_archived'],
  limits: { maxContexts: 7, requestsPerSecond: 5000 },
  modules: ['badges'],
};
await admin('POST', '/admin/tenants', tenant);
await fillShop(as(tenant.id), tenant.id);
save('archive.leasehold', await admin('GET', `/admin/tenants/${tenant.id}/export`));
saveJson('archive.json', { tenant, shop: await readShop(as(tenant.id)) });

const [{ sealed }] = await deployment.db.sql(
  'select login_secret as sealed from leasehold.deployment',
);
saveJson('login-secret.json', { testKey, sealed });
