import commerce from 'leasehold/commerce';
import t from 'tap';
import { eventually, startApp } from '../support/app.ts';
import { listAll } from '../support/northwind.ts';
import { outcome, shopOf, tally, times } from './shop.ts';

t.setTimeout(120_000);
const MAX = Number.MAX_SAFE_INTEGER;
const { app, db, issuer, register, withTenant } = await startApp(t, {
  modules: commerce,
  pool: { acquireTimeoutMs: 60_000 },
});
let shops = 0;
async function newShop() {
  const id = `shop-${++shops}`;
  const sql = (text) => withTenant(id, ({ em }) => em.execute(text));
  return { ...shopOf(await register(id)), id, sql };
}

await t.test('an order reserves stock, keeps its prices and records the payment', async (t) => {
  const { call, product, order, stock } = await newShop();
  const [tea, jam] = [await product(), await product({ priceCents: 99 })];
  const { status, body } = await order([
    [tea, 2],
    [jam, 1, 0],
    [tea.toUpperCase(), 3, 200],
  ]);
  t.equal(status, 201);
  t.has(body, {
    status: 'placed',
    totalCents: 1100,
    payment: { amountCents: 1100, status: 'due' },
  });
  t.strictSame(body.lines, [
    { productId: tea, quantity: 2, unitPriceCents: 250 },
    { productId: jam, quantity: 1, unitPriceCents: 0 },
    { productId: tea, quantity: 3, unitPriceCents: 200 },
  ]);
  t.same([await stock(tea), await stock(jam)], [5, 9]);
  await call('PATCH', `/v1/products/${tea}`, { priceCents: 1 });
  t.strictSame((await call('GET', `/v1/orders/${body.id}`)).body, body);
  t.strictSame((await call('GET', '/v1/orders')).body, { items: [body], nextCursor: null });

  t.equal(outcome(await call('DELETE', `/v1/products/${tea}`)), '409 CONFLICT');
  t.equal(outcome(await call('DELETE', `/v1/customers/${body.customerId}`)), '409 CONFLICT');
});

await t.test('a refused order changes nothing', async (t) => {
  const { product, order, stock, sql } = await newShop();
  const other = await newShop();
  const [tea, jam] = [await product(), await product()];
  const refusals = [
    [
      '409 OUT_OF_STOCK',
      jam,
      [
        [tea, 1],
        [jam, 11],
      ],
    ],
    [
      '409 OUT_OF_STOCK',
      jam,
      [
        [jam, 6],
        [jam, 5],
      ],
    ],
    [
      '409 OUT_OF_STOCK',
      jam,
      [
        [jam, 2 ** 31 - 1],
        [jam, 2 ** 31 - 1],
      ],
    ],
    [
      '404 NOT_FOUND',
      'product',
      [
        [tea, 1],
        [await other.product(), 1],
      ],
    ],
    ['404 NOT_FOUND', 'customer', [[tea, 1]], await other.customer()],
    [
      '400 VALIDATION_FAILED',
      'lines',
      [
        [tea, 1, MAX],
        [jam, 1, 1],
      ],
    ],
    ['400 VALIDATION_FAILED', 'lines', [[tea, 2 ** 31 - 1, MAX]]],
    ['400 VALIDATION_FAILED', 'lines', []],
    ['400 VALIDATION_FAILED', '1000', Array(1001).fill([tea, 1])],
    ['400 VALIDATION_FAILED', 'quantity', [[tea, 0]]],
    ['400 VALIDATION_FAILED', 'quantity', [[tea, 2 ** 31]]],
    ['400 VALIDATION_FAILED', 'unitPriceCents', [[tea, 1, 0.5]]],
    ['400 VALIDATION_FAILED', 'productId', [['tea', 1]]],
  ];
  for (const [expected, named, lines, customerId] of refusals) {
    const reply = await order(lines, { key: 'k', customerId });
    t.equal(outcome(reply), expected);
    t.match(reply.body.detail, named);
  }
  t.same([await stock(tea), await stock(jam)], [10, 10]);
  const tables = ['orders', 'order_lines', 'payments', 'idempotency_keys'];
  t.same(await sql(tables.map((table) => `select id from ${table}`).join(' union ')), []);
});

await t.test('totals are exact up to the limits, and the report beyond them', async (t) => {
  const { id, product, order } = await newShop();
  const tea = await product({ stock: 2000 });
  t.equal(
    (
      await order([
        [tea, 1, MAX - 2],
        [tea, 2, 1],
      ])
    ).body.totalCents,
    MAX,
  );
  t.equal((await order(Array(1000).fill([tea, 1]))).body.totalCents, 250_000);
  const headers = { authorization: `Bearer ${await issuer.token(id)}` };
  const report = await app.inject({ url: '/v1/reports/sales', headers });
  t.match(report.body, `"units":1003,"totalCents":${BigInt(MAX) + 250_000n},`);
});

await t.test('concurrent orders never oversell', async (t) => {
  const { id, product, order, stock } = await newShop();
  const tea = await product();
  const blocked = `select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`;
  let replies;
  // Held back by a lock, several orders start from the same stock.
  await withTenant(id, ({ em }) =>
    em.transactional(async (em) => {
      await em.execute('select from products for update');
      replies = times(30, () => order([[tea, 1]]));
      await eventually(async () => (await db.sql(blocked)).length >= 3);
    }),
  );
  t.same(tally(await replies), { 201: 10, '409 OUT_OF_STOCK': 20 });
  t.equal(await stock(tea), 0);
});

await t.test('orders and cancellations in any order of products never deadlock', async (t) => {
  const { product, order, cancel, stock } = await newShop();
  const ids = await times(8, () => product({ stock: 1000 }));
  const replies = await times(60, async (n) => {
    const some = ids.filter((_, index) => index !== n % 8).map((id) => [id, 1]);
    const placed = await order(n % 2 ? some : some.toReversed(), { key: `key-${n}` });
    return n % 3 ? placed : cancel(placed.body.id);
  });
  t.same(tally(replies), { 200: 20, 201: 40 });
  const left = await Promise.all(ids.map(stock));
  t.equal(
    left.reduce((sum, units) => sum + units),
    8000 - 40 * 7,
  );
});

await t.test('a repeated key gives the first result, and a 409 for another body', async (t) => {
  const { product, order, cancel, stock } = await newShop();
  for (const [key, units] of [
    ['plenty', 10],
    ['the last one', 1],
  ]) {
    const tea = await product({ stock: units });
    const replies = await times(8, () => order([[tea, 1]], { key }));
    t.same(tally(replies), { 201: 8 });
    for (const { body } of replies) t.strictSame(body, replies[0].body);
    t.equal(await stock(tea), units - 1);
    t.equal(outcome(await order([[tea, 2]], { key })), '409 CONFLICT');
    await cancel(replies[0].body.id);
    t.strictSame((await order([[tea, 1]], { key })).body, replies[0].body, 'also once cancelled');
    t.equal(await stock(tea), units);
  }
  const ids = await times(6, () => product());
  const raced = await times(6, (n) => order([[ids[n], 1]], { key: 'raced' }));
  t.same(tally(raced), { 201: 1, '409 CONFLICT': 5 });

  const other = await newShop();
  t.equal(outcome(await other.order([[await other.product(), 1]], { key: 'raced' })), 201);
  for (const key of ['', 'k'.repeat(256)]) {
    t.match((await order([[ids[0], 1]], { key })).body, { status: 400, detail: 'idempotency-key' });
  }
});

await t.test('a key lasts 24 hours, and expired keys are taken away', async (t) => {
  const { product, order, sql } = await newShop();
  const tea = await product({ stock: 100 });
  const [first] = await times(15, (n) => order([[tea, 1]], { key: `key-${n}` }));
  const age = (by) => sql(`update idempotency_keys set expires_at = expires_at - interval '${by}'`);
  await age('23 hours 50 minutes');
  t.equal((await order([[tea, 1]], { key: 'key-0' })).body.id, first.body.id);
  await age('10 minutes');
  const second = await order([[tea, 2]], { key: 'key-0' });
  t.match(second, { status: 201, body: { totalCents: 500 } });
  t.strictSame((await order([[tea, 2]], { key: 'key-0' })).body, second.body);
  await order([[tea, 1]]);
  t.same(await sql('select key from idempotency_keys'), [{ key: 'key-0' }]);
});

await t.test('cancelling restores stock once, and only before shipping', async (t) => {
  const { call, product, order, cancel, ship, stock } = await newShop();
  const tea = await product();
  const { id } = (
    await order([
      [tea, 2],
      [tea, 1],
    ])
  ).body;
  await call('PATCH', `/v1/products/${tea}`, { stock: 2 ** 31 - 1 });
  t.equal(outcome(await cancel(id)), '409 CONFLICT', 'not past what the column holds');
  await call('PATCH', `/v1/products/${tea}`, { stock: 7 });
  for (const reply of await times(4, () => cancel(id))) {
    t.match(reply, { status: 200, body: { status: 'cancelled', payment: { status: 'void' } } });
  }
  t.equal(await stock(tea), 10);
  t.equal(outcome(await ship(id)), '409 CONFLICT');

  const sent = (await order([[tea, 4]])).body.id;
  const other = await newShop();
  for (const reply of [
    other.ship(sent),
    other.cancel(sent),
    other.call('GET', `/v1/orders/${sent}`),
  ]) {
    t.equal(outcome(await reply), '404 NOT_FOUND');
  }
  const shipments = await times(4, () => ship(sent));
  t.same(tally(shipments), { 201: 1, '409 CONFLICT': 3 });
  t.match(shipments.find(({ status }) => status === 201).body, {
    id: String,
    orderId: sent,
    createdAt: /^\d{4}-/,
  });
  t.equal(outcome(await cancel(sent)), '409 CONFLICT');
  t.equal(await stock(tea), 6);
});

await t.test('of a cancellation and a shipment that race, exactly one wins', async (t) => {
  const { call, product, order, cancel, ship, stock, sql } = await newShop();
  const tea = await product({ stock: 20 });
  const shipped = await times(20, async (n) => {
    const { id } = (await order([[tea, 1]])).body;
    const race = await Promise.all((n % 2 ? [ship, cancel] : [cancel, ship]).map((act) => act(id)));
    t.equal(tally(race)['409 CONFLICT'], 1);
    const won = race.some(({ status }) => status === 201);
    t.equal((await call('GET', `/v1/orders/${id}`)).body.status, won ? 'shipped' : 'cancelled');
    return won;
  });
  const count = shipped.filter(Boolean).length;
  t.same([await stock(tea), (await sql('table shipments')).length], [20 - count, count]);
});

await t.test(
  'the queue has what is still to ship, and the report all but the cancelled',
  async (t) => {
    const { call, product, customer, order, cancel, ship } = await newShop();
    const report = async () => (await call('GET', '/v1/reports/sales')).body;
    t.strictSame(await report(), { orders: 0, units: 0, totalCents: 0, byCountry: [] });
    const tea = await product({ stock: 100 });
    const ids = [];
    for (const [units, country] of [
      [1, 'Peru'],
      [2, 'Peru'],
      [4, undefined],
      [8, 'Fiji'],
      [16, 'Mali'],
    ]) {
      const customerId = await customer({ country });
      ids.push(
        (
          await order(
            [
              [tea, units, 100],
              [tea, 1, 0],
            ],
            { customerId },
          )
        ).body.id,
      );
    }
    await ship(ids[1]);
    await cancel(ids[4]);
    const queue = await listAll(call, '/v1/shipping/queue', 2);
    t.same(
      queue.map((item) => item.orderId),
      [ids[0], ids[2], ids[3]],
    );
    t.match(queue[0], { id: ids[0], customerName: 'Ada', country: 'Peru', orderedAt: /^\d{4}-/ });
    t.strictSame(await report(), {
      ...{ orders: 4, units: 19, totalCents: 1500 },
      byCountry: [
        { country: 'Fiji', totalCents: 800 },
        { country: null, totalCents: 400 },
        { country: 'Peru', totalCents: 300 },
      ],
    });
  },
);
