import { p } from '@mikro-orm/core';
import { defineModule, defineTenantEntity } from 'leasehold';
import { Product } from 'leasehold/commerce';
import scoped from 'leasehold/commerce/scoped';
import t from 'tap';
import { MODES, startApp } from '../support/app.ts';
import { listAll } from '../support/northwind.ts';
import { testDatabase } from '../support/postgres.ts';
import { startWireProxy } from '../support/wire-proxy.ts';
import { outcome, shopOf, times } from './shop.ts';

const Origin = defineTenantEntity({
  name: 'Origin',
  primaryKeys: ['product'],
  properties: { product: () => p.oneToOne(Product).primary(), farm: p.text() },
});
const origins = defineModule({
  name: 'origins',
  optional: true,
  dependsOn: ['catalog'],
  extraFields: [Origin],
  migrations: [
    {
      name: '001',
      up: `create table origin (tenant_id uuid, product_id uuid, farm text not null,
        primary key (tenant_id, product_id), foreign key (tenant_id, product_id) references products)`,
    },
  ],
});

t.setTimeout(120_000);
const db = await testDatabase(t);
const proxy = await startWireProxy(t, db.url);
const { app, as, issuer, register, withTenant } = await startApp(t, {
  db,
  modules: [...scoped, origins],
  controlUrl: db.url,
  server: { url: proxy.url, maxConnections: 1 },
});
async function newShop(id, mode = 'shared') {
  await register(id, { mode });
  return shopOf(as(id, { scope: 'commerce:read commerce:write' }));
}
const [acme, rival] = [await newShop('acme'), await newShop('rival')];
const { call } = acme;
const tea = { sku: 'TEA', name: `Tea "'; -- ?`, priceCents: Number.MAX_SAFE_INTEGER, stock: 3 };

const resources = {
  products: [tea, tea, { stock: 0 }],
  customers: [
    { name: 'Ada' },
    { name: 'Ada', email: null, country: null },
    { email: 'a@b.example' },
  ],
};
for (const [name, [fields, stored, change]] of Object.entries(resources)) {
  await t.test(
    `${name} are created, read, changed and deleted by their tenant alone`,
    async (t) => {
      const ignored = {
        id: crypto.randomUUID(),
        tenant_id: crypto.randomUUID(),
        tenantId: 'rival',
      };
      const { status, body } = await call('POST', `/v1/${name}`, { ...fields, ...ignored });
      const { id } = body;
      const url = `/v1/${name}/${id}`;
      t.strictSame([status, body], [201, { id, ...stored }]);
      t.not(id, ignored.id);
      const everyWay = (call) =>
        Promise.all([call('GET', url), call('PATCH', url, change), call('DELETE', url)]);
      const missing = Array(3).fill('404 NOT_FOUND');
      t.same((await everyWay(rival.call)).map(outcome), missing);
      t.same(await listAll(rival.call, `/v1/${name}`), []);
      t.strictSame((await call('PATCH', url, {})).body, body);
      t.strictSame((await call('PATCH', url, { ...change, ...ignored })).body, {
        ...body,
        ...change,
      });
      t.strictSame((await call('GET', url)).body, { ...body, ...change });
      t.equal(outcome(await call('DELETE', url)), 204);
      t.same((await everyWay(call)).map(outcome), missing);
    },
  );
}

await t.test('a sku is unique within its tenant', async (t) => {
  await acme.product(tea);
  t.equal(outcome(await call('POST', '/v1/products', tea)), '409 CONFLICT');
  const renamed = await call('PATCH', `/v1/products/${await acme.product()}`, { sku: tea.sku });
  t.equal(outcome(renamed), '409 CONFLICT');
  t.equal(outcome(await rival.call('POST', '/v1/products', tea)), 201);
});

await t.test("products show the fields that the tenant's optional modules add", async (t) => {
  await register('farmer', { modules: ['origins'] });
  const { call, product } = shopOf(as('farmer', { scope: 'commerce:read commerce:write' }));
  const id = await product(tea);
  await withTenant('farmer', ({ em }) => em.insert(Origin, { product: id, farm: 'Hill' }));
  const expected = { id, ...tea, farm: 'Hill' };
  t.strictSame((await call('GET', `/v1/products/${id}`)).body, expected);
  t.strictSame(await listAll(call, '/v1/products'), [expected]);
});

await t.test('pages neither skip nor repeat when rows come and go', async (t) => {
  const { call, customer } = await newShop('pager');
  const ids = [];
  for (let n = 0; n < 4; n++) ids.push(await customer());
  const page = async (query) => (await call('GET', `/v1/customers?${query}`)).body;
  t.equal((await page('limit=4')).nextCursor, null);
  const first = await page('limit=2');
  await call('DELETE', `/v1/customers/${ids[1]}`);
  ids.push(await customer());
  const rest = await page(`cursor=${first.nextCursor}`);
  t.same(
    [...first.items, ...rest.items].map(({ id }) => id),
    ids,
  );
  t.equal(rest.nextCursor, null);
});

await t.test('bad input is a 400 that names the field', async (t) => {
  const id = crypto.randomUUID();
  const product = (field, value) => [field, 'POST', '/v1/products', { ...tea, [field]: value }];
  const cases = [
    ...['', 'a\0b', '\ud800', 'x'.repeat(201), 7, undefined].map((value) => product('sku', value)),
    ...[-1, 0.5, 2 ** 53, '1', null].map((value) => product('priceCents', value)),
    product('stock', 2 ** 31),
    ['stock', 'PATCH', `/v1/products/${id}`, { stock: null }],
    ['email', 'POST', '/v1/customers', { name: 'Ada', email: 'nowhere' }],
    ['orderId', 'POST', '/v1/shipments', { orderId: 1 }],
    ['params/id', 'GET', '/v1/products/1'],
    ['params/id', 'GET', `/v1/orders/urn:uuid:${id}`],
    ['limit', 'GET', '/v1/products?limit=201'],
    ['limit', 'GET', '/v1/orders?limit=0'],
    ['cursor', 'GET', '/v1/customers?cursor=nonsense'],
    ['cursor', 'GET', '/v1/shipping/queue?cursor=%00'],
  ];
  for (const [field, ...request] of cases) {
    t.match((await call(...request)).body, {
      status: 400,
      code: 'VALIDATION_FAILED',
      detail: field,
    });
  }
  const widest = {
    ...tea,
    sku: String.fromCodePoint(...Array.from({ length: 200 }, (_, n) => 0x20000 + n * 199)),
  };
  t.equal(
    outcome(await call('POST', '/v1/products', widest)),
    201,
    'the longest sku fits its index',
  );
});

await t.test('every route is described, and needs the scope to read or to write', async (t) => {
  const { paths } = (await app.inject('/openapi.json')).json();
  const routes = Object.entries(paths)
    .filter(([path]) => path.startsWith('/v1/') && path !== '/v1/tenant')
    .flatMap(([path, methods]) =>
      Object.keys(methods).map((method) => [method.toUpperCase(), path]),
    );
  t.equal(routes.length, 17);
  t.ok(paths['/v1/orders'].post.parameters.some(({ name }) => name === 'idempotency-key'));
  const [reader, writer] = await Promise.all(
    ['read', 'write'].map((kind) => issuer.token('acme', { scope: `commerce:${kind}` })),
  );
  for (const [method, path] of [...routes, ['HEAD', '/v1/products']]) {
    const url = path.replace('{id}', crypto.randomUUID());
    const refused = async (token) =>
      (await app.inject({ method, url, headers: { authorization: `Bearer ${token}` } }))
        .statusCode === 403;
    const reads = ['GET', 'HEAD'].includes(method);
    t.same([await refused(reader), await refused(writer)], [!reads, reads], `${method} ${path}`);
  }
});

for (const mode of MODES) {
  await t.test(
    `a read, and an order of any length, is one round trip in ${mode} mode`,
    async (t) => {
      const shop = await newShop(mode, mode);
      const ids = await times(50, () => shop.product());
      const customerId = await shop.customer();
      const trips = async (request) => {
        proxy.reset();
        const { status } = await request();
        return [status, proxy.roundTrips];
      };
      for (const use of ['first', 'later']) {
        const lines = ids.map((id) => [id, 1]);
        t.same(await trips(() => shop.order([lines[0]], { customerId })), [201, 1]);
        t.same(await trips(() => shop.order(lines, { customerId, key: use })), [201, 1]);
        for (const path of [`products/${ids[0]}`, 'products', 'orders', 'shipping/queue']) {
          t.same(await trips(() => shop.call('GET', `/v1/${path}`)), [200, 1], `${use} use`);
        }
      }
    },
  );
}
