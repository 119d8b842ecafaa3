import { setTimeout as sleep } from 'node:timers/promises';
import { ownCluster } from '../../test/support/postgres.ts';
import { deploy, numbered } from '../deployment.ts';
import { load, median, wire } from '../load.ts';
import { startServer } from '../rounds.ts';
import { anyByKey } from './requests.ts';

const POOL = 20;

/** A quiet tenant's latency, alone and beside ten times the pool's size in one-second queries. */
export async function neighbour(scope, { rounds, seconds, cluster }) {
  const { config, tenants } = await deploy([await ownCluster(scope, cluster)], numbered(2), {
    maxConnections: POOL,
  });
  const [quiet, loud] = tenants;
  const { port } = await startServer(scope, 'leasehold', {
    config: { ...config, pool: { maxContexts: POOL } },
  });
  const next = anyByKey([quiet]);
  const slow = wire(loud.token, '/v1/sleep');
  const measure = () => load(port, next, { seconds, connections: 1 });
  await measure();
  const results = [];
  for (let round = 0; round < rounds; round++) {
    const alone = await measure();
    const flood = load(port, () => slow, { seconds: seconds + 1, connections: POOL * 10 });
    const [flooded] = await Promise.all([sleep(1000).then(measure), flood]);
    results.push({ alone, flooded, ratio: flooded.medianMs / alone.medianMs });
  }
  const ratios = results.map(({ ratio }) => +ratio.toFixed(2));
  const errors = results.reduce(
    (sum, { alone, flooded }) => sum + alone.errors + flooded.errors,
    0,
  );
  if (errors > 0) process.exitCode = 1;
  console.log('\nA quiet tenant beside a flood');
  console.table({
    'median alone, ms': +median(results.map(({ alone }) => alone.medianMs)).toFixed(3),
    'median beside the flood, ms': +median(results.map(({ flooded }) => flooded.medianMs)).toFixed(
      3,
    ),
    ratio: `${median(ratios)} (${Math.min(...ratios)}–${Math.max(...ratios)})`,
    errors,
  });
}
