import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { pino } from 'pino';
import commerce from '../src/commerce/index.ts';
import { resolveConfig } from '../src/config/resolve-config.ts';
import { registerTenant } from '../src/fleet/tenants/register-tenant.ts';
import { startRuntime } from '../src/runtime.ts';
import { createIssuer } from '../test/support/issuer.ts';
import { withParts } from '../test/support/postgres.ts';

// PostgreSQL has uuidv7() only from 18 on. This puts the time in milliseconds and the version 7
// into a random UUID.
const UUID_V7 = `overlay(overlay(replace(gen_random_uuid()::text, '-', '') placing '7' from 13)
  placing lpad(to_hex((extract(epoch from clock_timestamp()) * 1000)::bigint), 12, '0') from 1)::uuid`;

const ORDERS_PER_CUSTOMER = 3;

const PRODUCTS = (schema) => `
  insert into ${schema}.products (tenant_id, id, sku, name, price_cents, stock)
  select $1, ${UUID_V7}, 'sku-' || n, 'Product ' || n, 100 + n, 1000000000 from generate_series(1, $2) n
  returning id`;
const CUSTOMERS = (schema) => `
  insert into ${schema}.customers (tenant_id, id, name)
  select $1, ${UUID_V7}, 'Customer ' || n from generate_series(1, $2) n returning id`;
const ORDERS = (schema) => `
  insert into ${schema}.orders (tenant_id, id, customer_id, status, total_cents)
  select $1, ${UUID_V7}, id, 'shipped', 100 from ${schema}.customers, generate_series(1, $2) where tenant_id = $1`;

/**
 * Registers `inputs` on one database of each cluster, and gives each tenant `rows` products, and
 * `orders` orders with their customers. Every contestant serves this data, to the same RS256 tokens.
 */
export async function deploy(
  clusters,
  inputs,
  { rows = 100, orders = 0, maxConnections = 20 } = {},
) {
  const issuer = await createIssuer({ alg: 'RS256' });
  const databases = await Promise.all(clusters.map((cluster) => cluster.testDatabase()));
  const config = {
    secretKeys: [randomBytes(32).toString('base64')],
    servers: Object.fromEntries(databases.map(({ url }, n) => [`s${n}`, { url, maxConnections }])),
    auth: { issuers: [issuer.config] },
    logLevel: 'error',
  };
  const runtime = await startRuntime(
    resolveConfig({ ...config, modules: commerce }),
    pino({ level: 'error' }),
  );
  const tenants = [];
  let login;
  const queue = inputs.entries();
  const register = async () => {
    for (const [index, input] of queue) {
      const { key, placements } = await registerTenant(runtime, input, { trusted: true });
      const { superuserUrl, database } = databases[Number(placements.main.server.slice(1))];
      const url = withParts(superuserUrl, { pathname: placements.main.database ?? database });
      login ??= runtime.addresses.login(placements.main);
      // The baselines have no registry, so the token tells them the key.
      const token = await issuer.token(input.id, { tenant_key: key });
      tenants[index] = { ...input, key, token, url, schema: placements.main.schema };
    }
  };
  await Promise.all([register(), register(), register()]).finally(() => runtime.close());
  for (const [url, residents] of Map.groupBy(tenants, (tenant) => tenant.url))
    await fill(url, residents, rows, orders);

  const [{ url, superuserUrl, sql }] = databases;
  const restrictedUrl = withParts(url, { username: login.user, password: login.password });
  return {
    config,
    tenants,
    sql,
    baseline: { issuer: issuer.config, superuserUrl, restrictedUrl, maxConnections },
  };
}

async function fill(url, tenants, rows, orders) {
  const client = new pg.Client(url);
  await client.connect();
  for (const tenant of tenants) {
    const products = await client.query(PRODUCTS(tenant.schema), [tenant.key, rows]);
    // Ten products from all over the tenant's rows.
    tenant.products = products.rows.filter((_, n) => n % (rows / 10) === 0).map(({ id }) => id);
    const customers = await client.query(CUSTOMERS(tenant.schema), [
      tenant.key,
      orders / ORDERS_PER_CUSTOMER || 1,
    ]);
    tenant.customer = customers.rows[0].id;
    if (orders) await client.query(ORDERS(tenant.schema), [tenant.key, ORDERS_PER_CUSTOMER]);
  }
  await client.query('vacuum analyze');
  await client.end();
}

export const numbered = (count, fields = () => ({}), prefix = 't') =>
  Array.from({ length: count }, (_, n) => ({ id: `${prefix}${n}`, ...fields(n) }));
