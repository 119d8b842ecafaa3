import fs from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { resolveConfig } from '../../../src/config/resolve-config.ts';
import { inspectSchema } from '../../../src/drafting/adoption/inspect-schema.ts';
import { checkout, folder } from '../../cli/run.ts';
import { query, testDatabase } from '../../support/postgres.ts';

const secretKeys = [Buffer.alloc(32, 1).toString('base64')];

/** A new database with these tables, and `inspect(options, config)` to inspect it. */
export async function databaseWith(t, sql) {
  const db = await testDatabase(t);
  await query(db.url, sql);
  const servers = { main: { url: `${db.url}?sslmode=disable` } };
  const inspect = (options = {}, config = {}) =>
    inspectSchema(resolveConfig({ servers, secretKeys, ...config }), options);
  return { ...db, inspect };
}

/** A folder with these files, in which `leasehold` and MikroORM can be imported. */
export function project(t, files = {}) {
  const root = folder(t, { 'package.json': { type: 'module' }, ...files });
  fs.mkdirSync(join(root, 'node_modules'));
  fs.symlinkSync(checkout, join(root, 'node_modules/leasehold'));
  for (const scope of ['@mikro-orm', '@types'])
    fs.symlinkSync(join(checkout, 'node_modules', scope), join(root, 'node_modules', scope));
  return root;
}

/** The exports of a drafted module. */
export const load = (t, source) =>
  import(pathToFileURL(join(project(t, { 'app.ts': source }), 'app.ts')).href);
