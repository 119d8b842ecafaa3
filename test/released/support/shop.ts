// Writes and reads one tenant's data, through the commerce routes and those of stored/modules.ts.

/** Needs escaping in SQL, in JSON and in the text format of COPY. */
const AWKWARD = `it's "Grüße" 🌍\t\\N\n`;

/** Puts rows in every table. The tenant's note and paper have `label` as their text. */
export async function fillShop(call, label) {
  const product = { sku: label, name: AWKWARD, priceCents: 2 ** 40, stock: 100 };
  const { id: productId } = await call('POST', '/v1/products', product);
  const customer = { name: label, email: 'buyer@example.com', country: 'España' };
  const { id: customerId } = await call('POST', '/v1/customers', customer);
  await call('POST', '/v1/customers', { name: AWKWARD });
  const order = { customerId, lines: [{ productId, quantity: 2 }] };
  await call('POST', '/v1/orders', order, { 'idempotency-key': 'first' });
  const shipped = await call('POST', '/v1/orders', order);
  await call('POST', '/v1/shipments', { orderId: shipped.id });
  const cancelled = await call('POST', '/v1/orders', order);
  await call('POST', `/v1/orders/${cancelled.id}/cancel`);
  await call('POST', '/v1/notes', { text: label, details: { AWKWARD, list: [1.5, null] } });
  await call('POST', '/v1/papers', { text: label });
}

/** The rows of every table, and what the commerce routes make of them. */
export async function readShop(call) {
  const shop = { tables: await call('GET', '/v1/tables') };
  for (const path of ['products', 'customers', 'orders', 'shipping/queue', 'reports/sales']) {
    shop[path] = await call('GET', `/v1/${path}`);
  }
  return shop;
}

/** `actual` without the fields that `expected` lacks, since later releases may add some. */
export function releasedFields(actual, expected) {
  const isObject = (value) => typeof value === 'object' && value !== null;
  if (!isObject(actual) || !isObject(expected)) return actual;
  if (Array.isArray(actual)) return actual.map((item, n) => releasedFields(item, expected[n]));
  return Object.fromEntries(
    Object.keys(expected).map((key) => [key, releasedFields(actual[key], expected[key])]),
  );
}

/** Asserts that the tenant has exactly the rows of an earlier `readShop`. */
export async function assertShop(t, call, expected, message) {
  t.strictSame(releasedFields(await readShop(call), expected), expected, message);
}

/** Asserts that a tenant from `fillShop` takes writes in both databases, and counts on. */
export async function assertWritable(t, call, label) {
  const { products, customers, notes, papers } = await call('GET', '/v1/tables');
  const lines = [{ productId: products[0].id, quantity: 1 }];
  await call('POST', '/v1/orders', { customerId: customers[0].id, lines });
  const note = await call('POST', '/v1/notes', { text: label });
  await call('POST', '/v1/papers', { text: label });
  const after = await call('GET', '/v1/tables');
  t.strictSame(
    { stock: after.products[0].stock, number: note.number, papers: after.papers.length },
    { stock: products[0].stock - 1, number: notes.length + 1, papers: papers.length + 1 },
    `${label} takes writes`,
  );
}
