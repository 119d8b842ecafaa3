import { pino } from 'pino';
import { resolveConfig } from '../../src/config/resolve-config.ts';
import { applyAdoption } from '../../src/fleet/adoption/apply-adoption.ts';
import { startRuntime } from '../../src/runtime.ts';
import { ownCluster, query } from '../../test/support/postgres.ts';
import { deploy, numbered } from '../deployment.ts';
import { compare, startServer } from '../rounds.ts';
import { adoptingModule } from '../servers/adopted.ts';
import { anyByKey } from './requests.ts';

const TENANTS = 1000;

const OLD_TABLES = `
  create table accounts (id integer primary key);
  insert into accounts select generate_series(1, ${TENANTS});
  create table products (
    id uuid primary key, account_id integer not null references accounts,
    sku text not null, name text not null, price_cents bigint not null, stock integer not null);
  create index on products (account_id)`;

const COPY_PRODUCTS = `
  insert into products select p.id, substr(t.id, 2)::integer + 1, sku, p.name, price_cents, stock
  from leasehold_shared.products p join leasehold.tenants t on t.key = tenant_id`;

/** Reads by key of the same rows, in an adopted table with an integer tenant column and in a managed one. */
export async function adopted(scope, options) {
  const cluster = await ownCluster(scope, options.cluster);
  const { config, tenants, sql } = await deploy([cluster], numbered(TENANTS));
  await query(config.servers.s0.url, OLD_TABLES);
  await sql(COPY_PRODUCTS);
  await sql('vacuum analyze');
  // Both servers get the same tokens. The one without the adopting module ignores the keys.
  await sql('update leasehold.tenants set adopted_key = substr(id, 2)::integer + 1');
  const runtime = await startRuntime(
    resolveConfig({ ...config, modules: [adoptingModule] }),
    pino({ level: 'error' }),
  );
  await applyAdoption(runtime, () => {}).finally(() => runtime.close());

  const servers = {
    adopted: await startServer(scope, 'adopted', { config, adopts: true }),
    managed: await startServer(scope, 'adopted', { config, adopts: false }),
  };
  for (const [title, path] of [
    ['One product by key, compiled', 'compiled'],
    ['One product by em.findOne', 'orm'],
  ]) {
    const contestants = Object.entries(servers).map(([name, { port }]) => [
      name,
      { port, next: anyByKey(tenants, `/${name}/${path}`) },
    ]);
    await compare(title, Object.fromEntries(contestants), options);
  }
}
