import fs from 'node:fs';
import { join } from 'node:path';
import { move } from './client.ts';
import { copyInto } from './life-cycle.ts';
import { fillShop, readShop } from './shop.ts';

/** The fixtures that make-fixtures.ts wrote. */
export function committedFixtures(release) {
  const read = (name) => fs.readFileSync(join(release.folder, 'stored', name));
  return {
    archive: read('archive.leasehold'),
    archived: JSON.parse(read('archive.json')),
    loginSecret: JSON.parse(read('login-secret.json')),
  };
}

/**
 * Has a released project fill a deployment, and kills it in the middle of its operations. Gives
 * what it last showed: each tenant's `shops`, the `tenants`, the `operations` and the `audit`.
 */
export async function writeDeployment(deployment, project, { archive, loginSecret }) {
  // The request logins' passwords come from this secret, so it must open to the same text later.
  deployment.configure(project, { secretKeys: [loginSecret.testKey] });
  await project.run('keys', 'status');
  await deployment.db.sql('update leasehold.deployment set login_secret = $1', [
    loginSecret.sealed,
  ]);

  const server = await deployment.serve(project, ['--import', copyInto(project, 'stall.ts')]);
  const { admin, as } = server;
  const shops = {};
  for (const tenant of [
    { id: 'shared', name: 'Shared Ltd', aliases: ['org_1', 'org_2'], modules: ['badges'] },
    { id: 'schema', mode: 'schema', limits: { maxContexts: 9, statementTimeoutMs: 20_000 } },
    { id: 'database', mode: 'database', aliases: ['org_3'], limits: { logLevel: 'error' } },
    { id: 'sealed', connectionString: await deployment.externalDatabase() },
    { id: 'suspended', mode: 'schema', aliases: ['org_4'] },
    { id: 'deleted', aliases: ['org_5'] },
    { id: 'moved', mode: 'schema' },
    { id: 'half-copied', mode: 'schema' },
    { id: 'half-switched' },
    { id: 'half-purged', mode: 'schema' },
    { id: 'queued' },
  ]) {
    await admin('POST', '/admin/tenants', tenant);
    await fillShop(as(tenant.id), tenant.id);
    shops[tenant.id] = await readShop(as(tenant.id));
  }
  await move(server, 'moved', 'shared');
  await admin('PATCH', '/admin/tenants/suspended', { status: 'suspended' });
  await admin('DELETE', '/admin/tenants/deleted');

  async function stallAt(sql, ...request) {
    server.stdin.write(`${sql}\n`);
    await server.printed(new RegExp(`awaiting ${sql}`));
    // A purge is answered only when it is done, so its request fails with the kill.
    admin(...request).catch(() => {});
    await server.printed(new RegExp(`stalled at ${sql}`));
  }
  const moveTo = (id, mode) => ['POST', `/admin/tenants/${id}/move`, { mode }];

  // The target has the rows, and the source records a change that the target lacks.
  await stallAt('as checksum', ...moveTo('half-copied', 'database'));
  await as('half-copied')('POST', '/v1/notes', { text: 'half-copied' });
  shops['half-copied'] = await readShop(as('half-copied'));
  // The registry points at the target, which does not admit the tenant yet.
  await stallAt(`set state = 'active'`, ...moveTo('half-switched', 'schema'));
  // Some tables are loaded, and the notes are not.
  const importPath = '/admin/imports?id=half-imported&mode=database';
  await stallAt('notes t with no data', 'POST', importPath, archive);
  await stallAt('drop schema', 'DELETE', '/admin/tenants/half-purged?purge=true');
  // An instance runs two moves at a time, so this one stays in the queue.
  await admin(...moveTo('queued', 'schema'));

  const { items: tenants } = await admin('GET', '/admin/tenants');
  await server.stop('SIGKILL');
  await project.run('migrate', '--no-wait');
  const [operations, audit] = await Promise.all([
    project.run('operations', 'list', '--json'),
    project.run('audit', '--json'),
  ]);
  delete shops.deleted;
  delete shops['half-purged'];
  return { shops, tenants, operations, audit };
}
