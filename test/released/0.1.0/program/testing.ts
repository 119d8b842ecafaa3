// The exports of `leasehold/testing`, `leasehold/commerce` and `leasehold/commerce/scoped`.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import commerce, {
  catalog,
  commerceWithScopes,
  crm,
  Customer,
  Order,
  OrderLine,
  Payment,
  placeOrder,
  Product,
  sales,
  Shipment,
  shipping,
} from 'leasehold/commerce';
import scopedCommerce from 'leasehold/commerce/scoped';
import {
  assertIsolated,
  checkMigrations,
  createTestApp,
  type CheckMigrationsOptions,
  type Drift,
  type IsolationProbe,
  type TestApp,
  type TestAppOptions,
  type TestTenant,
} from 'leasehold/testing';
import { has, OWNER_URL } from './support.ts';

test('the commerce entities and placeOrder work on a test app', async () => {
  assert.deepEqual(commerce, [catalog, crm, sales, shipping]);
  const options: TestAppOptions = { modules: commerce, databaseUrl: OWNER_URL };
  await using app: TestApp = await createTestApp(options);
  const acme: TestTenant = await app.addTenant({ id: 'acme', mode: 'schema' });
  assert.equal(acme.id, 'acme');

  const orderId = await acme.lease(async ({ em }) => {
    const product = em.create(Product, { sku: 'tea', name: 'Tea', priceCents: 150, stock: 5 });
    const customer = em.create(Customer, { name: 'Ann', email: 'a@example.com', country: 'Peru' });
    await em.flush();
    const lines = [{ productId: product.id, quantity: 2, unitPriceCents: 100 }];
    const order = await placeOrder(em, { customerId: customer.id, lines }, 'key');
    const payment = { status: 'due', amountCents: 200 };
    has(order, { status: 'placed', totalCents: 200, customerId: customer.id, lines, payment });
    has(await placeOrder(em, { customerId: customer.id, lines }, 'key'), { id: order.id });
    return order.id;
  });
  const shipped = await acme.inject({ method: 'POST', url: '/v1/shipments', body: { orderId } });
  assert.equal(shipped.statusCode, 201);

  await acme.lease(async ({ em }) => {
    const where = { order: orderId };
    const order = await em.findOneOrFail(Order, orderId, { populate: ['customer'] });
    has(order, { status: 'shipped', totalCents: 200 });
    has(order.customer.$, { name: 'Ann', email: 'a@example.com', country: 'Peru' });
    const line = await em.findOneOrFail(OrderLine, where, { populate: ['product'] });
    has(line, { quantity: 2, unitPriceCents: 100 });
    has(line.product.$, { sku: 'tea', stock: 3 });
    assert.equal(typeof line.position, 'number');
    has(await em.findOneOrFail(Payment, where), { amountCents: 200, status: 'due' });
    const shipment = await em.findOneOrFail(Shipment, where);
    assert.ok(shipment.createdAt.getTime() >= order.createdAt.getTime());
  });

  const probe: IsolationProbe<string> = {
    modes: ['shared', 'database'],
    async write(tenant, marker) {
      const body = { name: marker };
      const reply = await tenant.inject({ method: 'POST', url: '/v1/customers', body });
      return `/v1/customers/${reply.json<{ id: string }>().id}`;
    },
    read: (tenant, url) => Promise.all([tenant.inject('/v1/customers'), tenant.inject(url)]),
    change: (tenant, url) => tenant.inject({ method: 'DELETE', url }),
  };
  await assertIsolated(app, probe);
  const markers: string[] = [];
  const leaking = assertIsolated(app, {
    modes: ['shared'],
    write: (_, marker) => markers.push(marker),
    read: () => markers,
  });
  await assert.rejects(leaking, assert.AssertionError);
});

for (const [modules, read, write] of [
  [scopedCommerce, 'commerce:read', 'commerce:write'],
  [commerceWithScopes({ read: ['view'], write: ['manage'] }), 'view', 'manage'],
] as const) {
  test(`the commerce routes can require ${read} and ${write}`, async (t) => {
    const app = await createTestApp({ modules, databaseUrl: OWNER_URL });
    t.after(() => app.close());
    const acme = await app.addTenant('acme');
    const statuses = async (token: string) => {
      const request = { url: '/v1/customers', headers: { authorization: `Bearer ${token}` } };
      const list = await app.fastify.inject(request);
      const add = await app.fastify.inject({ ...request, method: 'POST', body: { name: 'Ann' } });
      return [list.statusCode, add.statusCode];
    };
    const withScope = (scope: string) => app.token({ tenant_id: 'acme', scope });
    assert.deepEqual(await statuses(acme.token), [403, 403]);
    assert.deepEqual(await statuses(await withScope(read)), [200, 403]);
    assert.deepEqual(await statuses(await withScope(write)), [403, 201]);
  });
}

test('checkMigrations finds the drift of one module', async () => {
  const options: CheckMigrationsOptions = { url: OWNER_URL, baseDir: import.meta.dirname };
  const drifts: Drift[] = await checkMigrations([commerce, './drifted-module.ts'], options);
  has(drifts, [{ module: 'drifted' }]);
  assert.match(drifts[0]?.sql ?? '', /create table "drafts"/);
});
