import { statfs } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { ownCluster } from '../../test/support/postgres.ts';
import { deploy, numbered } from '../deployment.ts';
import { load, median, picker, timeOne } from '../load.ts';
import { compare, startServer } from '../rounds.ts';
import { byKey } from './requests.ts';

/** Starts both contestants on `count` database tenants, which are spread over the servers. */
async function startFleet(scope, { cluster }, count, servers, maxConnections) {
  const { bavail, bsize } = await statfs(tmpdir());
  const needed = count * 9e6 + 3e9;
  if (bavail * bsize < needed)
    throw new Error(`This needs ${needed / 1e9} GB free in ${tmpdir()}.`);
  const clusters = [];
  while (clusters.length < servers) clusters.push(await ownCluster(scope, cluster));
  const inputs = numbered(count, (n) => ({ mode: 'database', server: `s${n % servers}` }));
  const { config, baseline, tenants } = await deploy(clusters, inputs, { maxConnections });
  const leasehold = await startServer(scope, 'leasehold', { config });
  const urls = Object.fromEntries(tenants.map(({ id, url }) => [id, url]));
  const perTenant = await startServer(scope, 'orm-per-tenant', { ...baseline, urls });
  const requests = tenants.map((tenant) => byKey(tenant)[0]);
  const next = picker(requests, 1);
  const contestants = {
    Leasehold: { ...leasehold, next },
    'orm-per-tenant': { ...perTenant, next },
  };
  return { leasehold, perTenant, requests, contestants };
}

const longRounds = (options) => ({ ...options, seconds: options.seconds * 3, countMisses: true });

/** Ten databases for each connection: 300 on one server of 30, with 24 clients and Zipf 1.0. */
export async function crowd(scope, options) {
  const { leasehold, requests, contestants } = await startFleet(scope, options, 300, 1, 30);
  // One at a time and in order, so that each request finds no connection to its database.
  const missMs = async () => {
    const times = [];
    for (const request of requests) times.push(await timeOne(leasehold.port, request));
    return +median(times).toFixed(1);
  };
  console.log('\nA request to a database without an open connection');
  console.table({ "the instance's first, ms": await missMs(), 'a later one, ms': await missMs() });
  await compare('300 databases on 30 connections', contestants, {
    ...longRounds(options),
    connections: 24,
  });
}

/** Many more databases than connections: two servers of 40 each, and Zipf 1.0. */
export async function fleet(scope, options) {
  const { databases: count } = options;
  const { leasehold, perTenant, requests, contestants } = await startFleet(
    scope,
    options,
    count,
    2,
    40,
  );

  // Both readings are taken with every connection open and the code warm.
  const heapAfterServing = async (served) => {
    for (let sent = 0; sent < Math.max(served, 500);) {
      await load(leasehold.port, () => requests[sent++ % served], { seconds: 1, connections: 8 });
    }
    return (await leasehold.memory()).heap;
  };
  const few = Math.min(100, count / 2);
  const growth = -(await heapAfterServing(few)) + (await heapAfterServing(count));

  await compare(`${count} database tenants`, contestants, longRounds(options));
  const megabytes = async (server) => Math.round((await server.memory()).peakResident / 2 ** 20);
  console.table({
    [`heap per tenant from ${few} to ${count}, KB`]: +(growth / (count - few) / 1024).toFixed(1),
    'peak resident memory, MB': await megabytes(leasehold),
    'peak resident memory of orm-per-tenant, MB': await megabytes(perTenant),
  });
}
