// The commands that work on a project's files.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { folder, has, manifest, OWNER_URL, run, writeConfig } from './support.ts';

test('the version is printed, and a wrong call ends with 2', async () => {
  assert.equal(await run('--version'), manifest.version);
  assert.equal(await run('-V'), manifest.version);
  await run('tenants move acme', { status: 2 });
});

test('init writes a project whose test passes', async () => {
  const written: { file: string }[] = await run('init shop --json');
  assert.ok(written.some(({ file }) => file === 'leasehold.config.json'));
  assert.match(await run('test --test-reporter=tap shop/test/notes.test.ts'), /^# pass [1-9]/m);
});

test('migrations are checked and drafted', async () => {
  const drifted = '../program/drifted-module.ts';
  const migration = (line: string) => run(`migration ${line} --server-url ${OWNER_URL} --json`);
  assert.deepEqual(await migration('check --config shop/leasehold.config.json'), []);
  assert.deepEqual(await migration('check --module shop/modules/notes.ts'), []);

  const config = writeConfig('drifted.json', { modules: [drifted] });
  has(await migration(`draft drifted first --config ${config}`), { name: '001-first' });
  const { file } = await migration(`draft drifted first --module ${drifted} --out migrations`);
  assert.match(fs.readFileSync(join(folder, file), 'utf8'), /create table "drafts"/);
});
