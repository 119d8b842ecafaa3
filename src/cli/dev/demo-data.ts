import type { FastifyInstance } from 'fastify';
import type { TenantInput } from '../../config/tenant-input.ts';
import { messageOf } from '../../errors.ts';
import { runtimeOf } from '../../http/plugin.ts';
import { signLocalToken } from '../../auth/local-issuer.ts';
import type { DataFolder } from './data-folder.ts';
import { shopperClaims } from './shopper-claims.ts';

const PRODUCTS: Record<string, string[]> = {
  acme: ['Anvil', 'Rocket skates', 'Giant magnet'],
  globex: ['Hammock', 'Weather machine', 'Globe'],
  initech: ['Red stapler', 'Cover sheet', 'Printer'],
};

/** Gives each example tenant three products, a customer and an order, once per data folder. */
export async function addDemoData(
  app: FastifyInstance,
  folder: DataFolder,
  examples: readonly TenantInput[],
): Promise<void> {
  if (!app.hasRoute({ method: 'POST', url: '/v1/orders' })) return;
  const { signingKey } = await folder.keys();
  const done = await folder.demoTenants();
  for (const { id, name } of examples.filter(({ id }) => !done.includes(id))) {
    const tenant = await runtimeOf(app).registry.tenants.byName(id);
    // An earlier start with --tenants may have used this id for one of the user's own tenants.
    if (tenant?.name !== name) continue;
    // Recorded before the data is added, so that a crash leaves partial data and not duplicates.
    done.push(id);
    await folder.setDemoTenants(done);
    await addSampleOrder(app, id, await signLocalToken(signingKey, shopperClaims(id))).catch(
      (error) => app.log.warn({ tenant: id }, `the demo data is incomplete: ${messageOf(error)}`),
    );
  }
}

async function addSampleOrder(app: FastifyInstance, tenant: string, token: string): Promise<void> {
  const create = async (url: string, payload: object): Promise<string> => {
    const headers = { authorization: `Bearer ${token}` };
    const reply = await app.inject({ method: 'POST', url, payload, headers });
    const { id, detail } = reply.json<{ id: string; detail?: string }>();
    if (reply.statusCode !== 201)
      throw new Error(`POST ${url} gave ${reply.statusCode}. ${detail}`);
    return id;
  };
  const lines = [];
  for (const [at, name] of (PRODUCTS[tenant] ?? []).entries()) {
    const product = { sku: `DEMO-${at + 1}`, name, priceCents: 1250 * (at + 1), stock: 100 };
    lines.push({ productId: await create('/v1/products', product), quantity: 1 });
  }
  const customer = { name: 'Demo customer', email: 'customer@example.com', country: 'Canada' };
  await create('/v1/orders', { customerId: await create('/v1/customers', customer), lines });
}
