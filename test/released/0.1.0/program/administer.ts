import assert from 'node:assert/strict';
import { bodyOf, has, run, writeFile, type Call, type Json } from './support.ts';

/**
 * Runs each command that works on a deployment. `target` is the flag that names the deployment,
 * and `as` gives a client of a server that runs on it.
 */
export async function administer(target: string, as: (tenant: string) => Promise<Call>) {
  const command = (line: string): Promise<Json> => run(`${line} ${target} --json`);

  const added = await command(
    'tenants add umbrella --name Umbrella --mode shared --server main --alias org_7 --module greeting',
  );
  has(added, { id: 'umbrella', name: 'Umbrella', mode: 'shared', server: 'main' });
  const call = await as('org_7');
  has(await bodyOf(200, call('GET', '/v1/greeting')), { hello: 'umbrella' });
  await bodyOf(201, call('POST', '/v1/customers', { name: 'Ann' }));

  const file = writeFile('wanted.json', [{ id: 'umbrella', name: 'Umbrella Corp' }]);
  has(await command(`tenants apply ${file}`), [{ outcome: 'changed', fields: ['name'] }]);
  has(await command('tenants suspend umbrella'), { status: 'suspended' });
  has(await command('tenants resume umbrella'), { status: 'active' });

  const queued = await command('tenants move umbrella --mode schema --server main --no-wait');
  has(queued, { kind: 'move', tenant: 'umbrella', finishedAt: null });
  has(await command(`operations wait ${queued.id}`), { status: 'succeeded' });

  const archive = writeFile('umbrella.leasehold', 'to be replaced');
  const exported = await command(`tenants export umbrella ${archive} --force`);
  has(exported, { id: 'umbrella', file: archive, rows: 1 });
  const imported = await command(
    `tenants import ${archive} --id umbrella-2 --name Copy --mode schema --server main`,
  );
  has(imported, { kind: 'import', status: 'succeeded', result: { id: 'umbrella-2', rows: 1 } });
  has(await command('tenants list --search umbrella'), [
    { id: 'umbrella', name: 'Umbrella Corp', mode: 'schema' },
    { id: 'umbrella-2', name: 'Copy', mode: 'schema' },
  ]);
  const purged = await command('tenants remove umbrella-2 --purge --yes');
  has(purged, { kind: 'purge', status: 'succeeded' });

  const migrated = await command(
    'migrate --repair --canary umbrella --concurrency 2 --max-failures 1 --lock-timeout-ms 9000',
  );
  has(migrated, { status: 'succeeded', result: { failures: [], remaining: 0 } });
  has(await command('operations list --tenant umbrella --limit 5'), [{ id: queued.id }]);
  const audit = await command('audit --tenant umbrella --limit 2');
  has(audit, [{ action: 'export' }, { action: 'move', operation: queued.id }]);

  assert.equal(typeof (await command('keys rotate')).resealed, 'number');
  const [first, ...others] = await command('keys status');
  assert.ok(first.key === 1 && first.secrets > 0);
  assert.ok(others.every(({ secrets }: Json) => secrets === 0));
  has(await command('doctor --concurrency 2'), { findings: [] });
  return archive;
}
