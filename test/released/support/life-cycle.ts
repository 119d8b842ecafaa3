import fs from 'node:fs';
import { join } from 'node:path';
import { answerTo, importArchive, move } from './client.ts';
import { assertShop, readShop } from './shop.ts';

const NEXT_MODE = { shared: 'schema', schema: 'database', database: 'shared' };

/** Copies a file of this folder into a project, and gives its path there. */
export function copyInto(project, name) {
  project.write(name, fs.readFileSync(join(import.meta.dirname, name), 'utf8'));
  return `./${name}`;
}

/** Asserts that the migration of later-modules.ts has changed each row once, and nothing else. */
export async function assertMigrated(t, call, before, id) {
  const expected = structuredClone(before);
  for (const row of [...expected.tables.notes, ...expected.tables.papers]) row.migrated = 1;
  await assertShop(t, call, expected, `${id} is migrated`);
}

/** Exports a tenant and imports a copy, moves it to another mode, and purges both. */
export async function assertPortable(t, server, id) {
  const { admin, as } = server;
  const shop = await readShop(as(id));
  const copy = `${id}-copy`;
  const archive = await admin('GET', `/admin/tenants/${id}/export`);
  await importArchive(server, archive, { id: copy, mode: 'shared' });
  await assertShop(t, as(copy), shop, `${id} is exported whole`);

  const mode = NEXT_MODE[(await as(id)('GET', '/v1/tenant')).mode];
  await move(server, id, mode);
  t.has(await as(id)('GET', '/v1/tenant'), { mode });
  await assertShop(t, as(id), shop, `${id} is moved whole`);

  for (const name of [id, copy]) await admin('DELETE', `/admin/tenants/${name}?purge=true`);
  t.equal(await answerTo(as(id)), 'TENANT_UNKNOWN', `${id} is purged`);
}
