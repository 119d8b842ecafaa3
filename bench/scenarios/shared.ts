import { mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ownCluster } from '../../test/support/postgres.ts';
import { writeChart } from '../chart.ts';
import { deploy, numbered } from '../deployment.ts';
import { compare, startServer } from '../rounds.ts';
import { anyByKey, anyOrder, anyPage } from './requests.ts';

/** The descriptor of a temporary file. */
async function openLog(scope) {
  const folder = await mkdtemp(join(tmpdir(), 'leasehold-bench-'));
  const file = await open(join(folder, 'log'), 'w');
  scope.teardown(() => file.close().then(() => rm(folder, { recursive: true })));
  return file.fd;
}

/** Leasehold against the baselines, on 1,000 shared tenants. */
export async function shared(scope, options) {
  const cluster = await ownCluster(scope, options.cluster);
  const { config, baseline, tenants, sql } = await deploy([cluster], numbered(1000), {
    orders: 30,
  });
  const servers = {
    Leasehold: await startServer(scope, 'leasehold', { config }),
    'Leasehold, new contexts': await startServer(scope, 'leasehold', { config, newContexts: true }),
    'Leasehold, no metrics': await startServer(scope, 'leasehold', { config, unobserved: true }),
    'Leasehold, request logs': await startServer(
      scope,
      'leasehold',
      { config: { ...config, logLevel: 'info' } },
      await openLog(scope),
    ),
    fork: await startServer(scope, 'fork', baseline),
    'fork, cached tokens': await startServer(scope, 'fork', { ...baseline, cacheTokens: true }),
    raw: await startServer(scope, 'raw', baseline),
    'raw prepared': await startServer(scope, 'raw', { ...baseline, prepared: true }),
    'postgres.js': await startServer(scope, 'postgres-js', baseline),
    Drizzle: await startServer(scope, 'drizzle', baseline),
  };
  const measure = (title, next, names, more = {}) => {
    const chosen = Object.entries(servers).filter(([name]) => names.test(name));
    const contestants = chosen.map(([name, { port }]) => [name, { port, next }]);
    return compare(title, Object.fromEntries(contestants), { ...options, ...more });
  };
  const results = [
    await measure('One product by key', anyByKey(tenants), /^(?!Drizzle)/),
    await measure('A page of 20', anyPage(tenants), /^(?!Leasehold,|Drizzle)/),
    await measure(
      'One product by em.findOne',
      anyByKey(tenants, '/v1/orm'),
      /^(Leasehold$|Leasehold, new|fork|Drizzle)/,
    ),
    await measure(
      '20 orders with their customers, by em.find',
      anyPage(tenants, '/v1/orm'),
      /^(Leasehold$|fork)/,
    ),
    await measure('An order of 3 lines', anyOrder(tenants), /^(Leasehold$|fork)/, {
      // Nobody should inherit another's dead rows, or plans made for empty tables.
      before: () => sql('vacuum analyze'),
    }),
  ];
  await writeChart(options.chart, results);
}
