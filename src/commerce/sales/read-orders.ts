import { sql } from '@mikro-orm/core';
import { compileQuery, type QueryFactory } from '../../index.ts';
import { paged, type Keyset } from '../paging.ts';
import { Order } from './entities.ts';
import type { OrderView } from './schemas.ts';

const lines = sql`(
  select json_agg(json_build_object(
    'productId', product_id, 'quantity', quantity, 'unitPriceCents', unit_price_cents
  ) order by position) from order_lines where order_id = o.id)`.as('lines');

const payment = sql`(
  select json_build_object('id', id, 'amountCents', amount_cents, 'status', status)
  from payments where order_id = o.id)`.as('payment');

const orders = (em: QueryFactory) =>
  em
    .qb(Order, 'o')
    .select(['id', 'customer as customerId', 'status', 'totalCents', 'createdAt', lines, payment]);

export const orderById = compileQuery<{ id: string }, OrderView>((em, { id }) =>
  orders(em).where({ id }),
);

export const orderPage = compileQuery<Keyset, OrderView>((em, keyset) => paged(orders(em), keyset));
