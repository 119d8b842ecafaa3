// Maps the few tables and columns that one report needs. The others stay unknown.
import { defineEntity, p, raw } from '@mikro-orm/core';
import { defineModule } from 'leasehold';

const Order = defineEntity({
  name: 'Order',
  tableName: 'orders',
  properties: {
    id: p.smallint().primary().fieldName('order_id'),
    shippedOn: p.date().nullable().fieldName('shipped_date'),
  },
});

const OrderLine = defineEntity({
  name: 'OrderLine',
  tableName: 'order_details',
  properties: {
    orderId: p.smallint().primary(),
    productId: p.smallint().primary(),
    unitPrice: p.float(),
    quantity: p.smallint(),
  },
});

export default defineModule({
  name: 'northwind',
  managed: false,
  entities: [Order, OrderLine],
  routes(app) {
    app.get(
      '/figures',
      { config: { leasehold: { configuration: 'read-only' } } },
      async ({ em }) => {
        const sums = await em
          .qb(OrderLine)
          .select([
            raw('sum(quantity) as units'),
            raw('sum(quantity * round(unit_price::numeric * 100)) as cents'),
          ])
          .execute<{ units: string | null; cents: string | null }>('get');
        return {
          orders: await em.count(Order),
          unshipped: await em.count(Order, { shippedOn: null }),
          units: Number(sums.units),
          totalCents: Number(sums.cents),
        };
      },
    );
  },
});
