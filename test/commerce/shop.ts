let made = 0;

/** Short ways to call the commerce routes with a client like `startApp().as(tenant)`. */
export function shopOf(call) {
  const create = async (url, body) => {
    const reply = await call('POST', url, body);
    if (reply.status !== 201) throw new Error(`${url} gave ${reply.status}: ${reply.body.detail}`);
    return reply.body.id;
  };
  const customer = (fields?) => create('/v1/customers', { name: 'Ada', ...fields });
  let regular;
  return {
    call,
    customer,
    product: (fields?) =>
      create('/v1/products', {
        sku: `S-${++made}`,
        name: 'Tea',
        priceCents: 250,
        stock: 10,
        ...fields,
      }),
    /** Each line is `[productId, quantity, unitPriceCents?]`. */
    order: async (lines, { key, customerId } = {}) =>
      call(
        'POST',
        '/v1/orders',
        {
          customerId: customerId ?? (await (regular ??= customer())),
          lines: lines.map(([productId, quantity, unitPriceCents]) => ({
            productId,
            quantity,
            unitPriceCents,
          })),
        },
        key === undefined ? {} : { 'idempotency-key': key },
      ),
    cancel: (id) => call('POST', `/v1/orders/${id}/cancel`),
    ship: (orderId) => call('POST', '/v1/shipments', { orderId }),
    stock: async (id) => (await call('GET', `/v1/products/${id}`)).body.stock,
  };
}

/** A reply as its status, and its code if it is a problem. */
export const outcome = ({ status, body }) => (status < 400 ? status : `${status} ${body.code}`);

export function tally(replies) {
  const counts = {};
  for (const each of replies.map(outcome)) counts[each] = (counts[each] ?? 0) + 1;
  return counts;
}

export const times = (count, work) => Promise.all(Array.from({ length: count }, (_, n) => work(n)));
