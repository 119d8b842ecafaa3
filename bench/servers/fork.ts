import { LockMode, MikroORM } from '@mikro-orm/postgresql';
import { baselineApp, FIRST_ID, ORDER_PAGE, pageOf, schemas } from './baseline.ts';
import { entities, Order, OrderLine, Payment, Product } from './entities.ts';

const schema = 'leasehold_shared';

/** A fork per request with MikroORM's own session context, under the same policy and login. */
export default function fork({ cacheTokens, restrictedUrl, maxConnections, issuer }) {
  const pool = { max: maxConnections, idleTimeoutMillis: 60_000 };
  const orm = new MikroORM({
    entities,
    clientUrl: restrictedUrl,
    schema,
    pool,
    ensureDatabase: false,
  });
  const emFor = ({ claims }) =>
    orm.em.fork({
      session: { variables: { 'leasehold.tenant': claims.tenant_key, 'leasehold.schema': schema } },
    });
  const app = baselineApp({ issuer, cacheTokens });
  for (const path of ['/v1/products/:id', '/v1/orm/:id']) {
    app.get(path, { schema: schemas.one }, (request) =>
      emFor(request).findOneOrFail(Product, request.params.id),
    );
  }
  app.get('/v1/products', { schema: schemas.page }, async (request) => {
    const { cursor = FIRST_ID, limit } = request.query;
    const options = { orderBy: { id: 'asc' }, limit: limit + 1 };
    return pageOf(await emFor(request).find(Product, { id: { $gt: cursor } }, options), limit);
  });
  app.get('/v1/orm', { schema: schemas.orders }, (request) =>
    emFor(request).find(Order, {}, ORDER_PAGE),
  );
  app.post('/v1/orders', { schema: schemas.order }, (request, reply) => {
    reply.code(201);
    return emFor(request).transactional((em) => placeOrder(em, request.body));
  });
  return app;
}

/** The foreign key checks the customer, and one flush writes everything. */
async function placeOrder(em, { customerId, lines }) {
  const ids = lines.map(({ productId }) => productId);
  await em.find(Product, ids, { lockMode: LockMode.PESSIMISTIC_WRITE, orderBy: { id: 'asc' } });
  const order = em.create(Order, { customer: customerId, status: 'placed', totalCents: 0 });
  const priced = lines.map(({ productId, quantity }, position) => {
    const product = em.getReference(Product, productId);
    if (!(product.stock >= quantity)) throw new Error('Out of stock');
    product.stock -= quantity;
    order.totalCents += product.priceCents * quantity;
    em.create(OrderLine, {
      order,
      position,
      product,
      quantity,
      unitPriceCents: product.priceCents,
    });
    return { productId, quantity, unitPriceCents: product.priceCents };
  });
  const { id, amountCents, status } = em.create(Payment, {
    order,
    amountCents: order.totalCents,
    status: 'due',
  });
  return {
    id: order.id,
    status: order.status,
    totalCents: order.totalCents,
    lines: priced,
    payment: { id, amountCents, status },
  };
}
