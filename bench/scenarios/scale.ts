import { ownCluster } from '../../test/support/postgres.ts';
import { deploy, numbered } from '../deployment.ts';
import { MODES } from '../../test/support/app.ts';
import { load } from '../load.ts';
import { compare, startServer } from '../rounds.ts';
import { anyByKey, byKey } from './requests.ts';

/** Four warm tenants of each mode, on one instance. */
export async function modes(scope, options) {
  const inputs = numbered(12, (n) => ({ mode: MODES[n % 3] }));
  const { config, tenants } = await deploy([await ownCluster(scope, options.cluster)], inputs);
  const { port } = await startServer(scope, 'leasehold', { config });
  const of = (mode) => ({ port, next: anyByKey(tenants.filter((tenant) => tenant.mode === mode)) });
  for (const mode of ['schema', 'database']) {
    await compare(`By key in ${mode} mode`, { [mode]: of(mode), shared: of('shared') }, options);
  }
}

/** Ten times the tenants, and ten times the rows. */
export async function scale(scope, options) {
  const cluster = await ownCluster(scope, options.cluster);
  const serve = async (count, rows) => {
    const { config, tenants } = await deploy([cluster], numbered(count), { rows });
    const { port } = await startServer(scope, 'leasehold', { config });
    // Every token and tenant is seen once before the rounds.
    const first = tenants.map((tenant) => byKey(tenant)[0]);
    for (let sent = 0; sent < count;) await load(port, () => first[sent++ % count], { seconds: 1 });
    return { port, next: anyByKey(tenants) };
  };
  const base = { '1,000 tenants of 100 rows': await serve(1000, 100) };
  await compare(
    'Ten times the tenants',
    { '10,000 tenants': await serve(10_000, 100), ...base },
    options,
  );
  await compare(
    'Ten times the rows',
    { '1,000 rows each': await serve(1000, 1000), ...base },
    options,
  );
}
