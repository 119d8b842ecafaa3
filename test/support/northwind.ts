import { readFileSync } from 'node:fs';
import { join } from 'node:path';

const folder = process.env.NORTHWIND_DIR;

/** tap options for a test that needs the data. */
export const needsNorthwind = { skip: !folder && 'NORTHWIND_DIR is not set' };

const read = (name) => JSON.parse(readFileSync(join(folder, `${name}.json`), 'utf8'));

async function inParallel(items, width, work) {
  const queue = items.values();
  const drain = async () => {
    for (const item of queue) await work(item);
  };
  await Promise.all(Array.from({ length: width }, drain));
}

/**
 * Creates every customer and product, places every order and ships those that were shipped. `call`
 * is a client like `startApp().as(tenant)`, and `width` how many requests it makes at a time.
 */
export async function replayNorthwind(call, { width = 4 } = {}) {
  const create = async (url, body) => {
    const reply = await call('POST', url, body);
    if (reply.status === 201) return reply.body.id;
    throw new Error(`POST ${url} gave ${reply.status}: ${JSON.stringify(reply.body)}`);
  };
  const ids = new Map();
  await inParallel(read('customers'), width, async ({ key, ...customer }) => {
    ids.set(key, await create('/v1/customers', customer));
  });
  await inParallel(read('products'), width, async ({ sku, name, priceCents, stock }) => {
    ids.set(sku, await create('/v1/products', { sku, name, priceCents, stock }));
  });
  await inParallel(read('orders'), width, async ({ customer, lines, shipped }) => {
    const orderId = await create('/v1/orders', {
      customerId: ids.get(customer),
      lines: lines.map(({ sku, ...line }) => ({ ...line, productId: ids.get(sku) })),
    });
    if (shipped) await create('/v1/shipments', { orderId });
  });
}

/** Every item of a list route, page by page. */
export async function listAll(call, path, limit = 200) {
  const items = [];
  for (let cursor = ''; cursor !== null;) {
    const { status, body } = await call(
      'GET',
      `${path}?limit=${limit}${cursor && `&cursor=${cursor}`}`,
    );
    if (status !== 200) throw new Error(`GET ${path} gave ${status}: ${JSON.stringify(body)}`);
    items.push(...body.items);
    cursor = body.nextCursor;
  }
  return items;
}

/** The figures that SQL gives on the original database. */
export async function assertNorthwind(t, call) {
  const { byCountry, ...totals } = (await call('GET', '/v1/reports/sales')).body;
  t.strictSame(totals, { orders: 830, units: 51_317, totalCents: 135_445_859 }, 'totals');
  t.strictSame(
    byCountry.slice(0, 3),
    [
      { country: 'USA', totalCents: 26_356_698 },
      { country: 'Germany', totalCents: 24_464_063 },
      { country: 'Austria', totalCents: 13_949_663 },
    ],
    'top countries',
  );
  t.equal((await listAll(call, '/v1/shipping/queue')).length, 21, 'orders to ship');
  t.equal((await listAll(call, '/v1/customers')).length, 91, 'customers');

  const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);
  const orders = await listAll(call, '/v1/orders');
  t.equal(
    sum(orders, (order) => order.lines.length),
    2155,
    'order lines',
  );
  t.equal(
    sum(orders, (order) => order.payment.amountCents),
    135_445_859,
    'payments',
  );

  const products = await listAll(call, '/v1/products');
  const bySku = (items, field) => Object.fromEntries(items.map((item) => [item.sku, item[field]]));
  t.strictSame(bySku(products, 'stock'), bySku(read('products'), 'stockAfter'), 'stock by product');
  t.equal(
    sum(products, (product) => product.stock),
    3119,
    'stock in all',
  );
}
