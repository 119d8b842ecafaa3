import type { ModuleApp } from '../../index.ts';
import { notFound } from '../not-found.ts';
import { Page, PageQuery, readPage } from '../paging.ts';
import { ById } from '../schemas.ts';
import { cancelOrder } from './cancel-order.ts';
import { placeOrder } from './place-order.ts';
import { orderById, orderPage } from './read-orders.ts';
import { SalesReport, salesReport } from './sales-report.ts';
import { NewOrder, OrderHeaders, OrderView } from './schemas.ts';

export function salesRoutes(app: ModuleApp): void {
  const tags = ['sales'];

  app.post('/orders', {
    schema: {
      tags,
      summary: 'Place an order',
      headers: OrderHeaders,
      body: NewOrder,
      response: { 201: OrderView },
    },
    async handler({ em, body, headers }, reply) {
      const order = await placeOrder(em, body, headers['idempotency-key']);
      reply.code(201);
      return order;
    },
  });

  app.get('/orders', {
    schema: {
      tags,
      summary: 'List orders',
      querystring: PageQuery,
      response: { 200: Page(OrderView) },
    },
    handler: ({ em, query }) => readPage(orderPage, em, query),
  });

  app.get('/orders/:id', {
    schema: { tags, summary: 'Get an order', params: ById, response: { 200: OrderView } },
    async handler({ em, params }) {
      const [order] = await orderById(em, params);
      return order ?? notFound('order', params.id);
    },
  });

  app.post('/orders/:id/cancel', {
    schema: {
      tags,
      summary: 'Cancel an order that has not shipped',
      params: ById,
      response: { 200: OrderView },
    },
    async handler({ em, params }) {
      await cancelOrder(em, params.id);
      const [order] = await orderById(em, params);
      return order ?? notFound('order', params.id);
    },
  });

  app.get('/reports/sales', {
    schema: { tags, summary: 'Sales in all and by country', response: { 200: SalesReport } },
    handler: ({ em }) => salesReport(em),
  });
}
