// `leasehold dev`, and the commands that work on its data folder.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { administer } from './administer.ts';
import { bodyOf, client, has, MODES, run, start, writeConfig, writeFile } from './support.ts';

test('the commands work on leasehold dev', async () => {
  const config = writeConfig('development.json', { pool: { maxContexts: 50 } });
  const tenants = writeFile('tenants.json', [{ id: 'acme' }]);
  const target = '--data-dir data';
  const { origin, stop } = await start(
    `dev --port 0 --config ${config} --tenants ${tenants} ${target} ` +
      '--module ../program/greeting-module.ts',
  );
  const admin = client(origin, await run(`token --admin ${target}`));
  has(await bodyOf(200, admin('GET', '/admin/pool')), { contexts: { max: 50 } });
  has(await bodyOf(200, admin('GET', '/admin/tenants')), { items: [{ id: 'acme' }] });

  await administer(target, async (tenant) => {
    const token = await run(`token ${tenant} --scope one --scope two ${target}`);
    const claims = JSON.parse(Buffer.from(token.split('.')[1], 'base64url').toString());
    has(claims, { scope: 'one two' });
    return client(origin, token);
  });

  for (const mode of MODES) {
    const report = await run(
      `load --tenants 3 --mode ${mode} --skew 1 --writes 20 --duration 1 --concurrency 2 ` +
        `${target} --json`,
    );
    has(report, { tenants: 3, foreignReplies: 0 });
    assert.ok(report.requests > 0);
  }
  assert.equal(await stop(), 0);
});
