import { ownCluster } from '../../test/support/postgres.ts';
import { writeChart } from '../chart.ts';
import { deploy, numbered } from '../deployment.ts';
import { compare, startServer } from '../rounds.ts';
import { anyByKey, anyOrder, anyPage } from './requests.ts';

/** Leasehold against the baselines, on 1,000 shared tenants. */
export async function shared(scope, options) {
  const cluster = await ownCluster(scope, options.cluster);
  const { config, baseline, tenants, sql } = await deploy([cluster], numbered(1000));
  const servers = {
    Leasehold: await startServer(scope, 'leasehold', { config }),
    'Leasehold, new contexts': await startServer(scope, 'leasehold', { config, newContexts: true }),
    'Leasehold, no metrics': await startServer(scope, 'leasehold', { config, unobserved: true }),
    fork: await startServer(scope, 'fork', baseline),
    'fork, cached tokens': await startServer(scope, 'fork', { ...baseline, cacheTokens: true }),
    raw: await startServer(scope, 'raw', baseline),
    'raw prepared': await startServer(scope, 'raw', { ...baseline, prepared: true }),
  };
  const measure = (title, next, names = /./, more = {}) => {
    const chosen = Object.entries(servers).filter(([name]) => names.test(name));
    const contestants = chosen.map(([name, { port }]) => [name, { port, next }]);
    return compare(title, Object.fromEntries(contestants), { ...options, ...more });
  };
  const results = [
    await measure('One product by key', anyByKey(tenants)),
    await measure('A page of 20', anyPage(tenants), /^(?!Leasehold,)/),
    await measure(
      'One product by em.findOne',
      anyByKey(tenants, '/v1/orm'),
      /^(Leasehold$|Leasehold, new|fork)/,
    ),
    await measure('An order of 3 lines', anyOrder(tenants), /^(Leasehold$|fork)/, {
      // Nobody should inherit another's dead rows, or plans made for empty tables.
      before: () => sql('vacuum analyze'),
    }),
  ];
  await writeChart(options.chart, results);
}
