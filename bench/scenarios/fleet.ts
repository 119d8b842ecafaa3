import { statfs } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { ownCluster } from '../../test/support/postgres.ts';
import { deploy, numbered } from '../deployment.ts';
import { load, picker } from '../load.ts';
import { compare, startServer } from '../rounds.ts';
import { byKey } from './requests.ts';

/** Many more databases than connections: two servers of 40 each, and Zipf 1.0. */
export async function fleet(scope, options) {
  const { databases: count } = options;
  const { bavail, bsize } = await statfs(tmpdir());
  const needed = count * 9e6 + 3e9;
  if (bavail * bsize < needed)
    throw new Error(`This needs ${needed / 1e9} GB free in ${tmpdir()}.`);
  const clusters = [
    await ownCluster(scope, options.cluster),
    await ownCluster(scope, options.cluster),
  ];
  const inputs = numbered(count, (n) => ({ mode: 'database', server: `s${n % 2}` }));
  const { config, baseline, tenants } = await deploy(clusters, inputs, { maxConnections: 40 });
  const leasehold = await startServer(scope, 'leasehold', { config });
  const urls = Object.fromEntries(tenants.map(({ id, url }) => [id, url]));
  const perTenant = await startServer(scope, 'orm-per-tenant', { ...baseline, urls });
  const requests = tenants.map((tenant) => byKey(tenant)[0]);

  // Both readings are taken with every connection open and the code warm.
  const heapAfterServing = async (served) => {
    for (let sent = 0; sent < Math.max(served, 500);) {
      await load(leasehold.port, () => requests[sent++ % served], { seconds: 1, connections: 8 });
    }
    return (await leasehold.memory()).heap;
  };
  const few = Math.min(100, count / 2);
  const growth = -(await heapAfterServing(few)) + (await heapAfterServing(count));

  const next = picker(requests, 1);
  const contestants = {
    Leasehold: { ...leasehold, next },
    'orm-per-tenant': { ...perTenant, next },
  };
  await compare(`${count} database tenants`, contestants, {
    ...options,
    seconds: options.seconds * 3,
  });
  const megabytes = async (server) => Math.round((await server.memory()).peakResident / 2 ** 20);
  console.table({
    [`heap per tenant from ${few} to ${count}, KB`]: +(growth / (count - few) / 1024).toFixed(1),
    'peak resident memory, MB': await megabytes(leasehold),
    'peak resident memory of orm-per-tenant, MB': await megabytes(perTenant),
  });
}
