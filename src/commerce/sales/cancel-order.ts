import { LockMode, sql } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { compileQuery, LeaseholdError } from '../../index.ts';
import { notFound } from '../not-found.ts';
import { MAX_UNITS } from '../schemas.ts';
import { Order, Payment } from './entities.ts';

/**
 * Adds an order's quantities back to the stock. Returns the products whose stock would overflow,
 * which it leaves unchanged. It locks products in id order, like `storeOrder`, to avoid deadlocks.
 */
const restoreStock = compileQuery<{ id: string }, { id: string }>(
  (_, { id }) => sql`
    with locked as (
      select products.id, stock + units as stock
      from products join (
        select product_id, sum(quantity) as units from order_lines where order_id = ${id} group by 1
      ) lines on product_id = products.id
      order by products.id for no key update of products
    ), restored as (
      update products set stock = locked.stock from locked
      where products.id = locked.id and locked.stock <= ${MAX_UNITS}
    )
    select id from locked where stock > ${MAX_UNITS}`,
);

/** Restores the stock and voids the payment. Cancelling again changes nothing. */
export async function cancelOrder(em: EntityManager, id: string): Promise<void> {
  await em.transactional(async (em) => {
    const lockMode = LockMode.PESSIMISTIC_WRITE;
    const order = (await em.findOne(Order, id, { lockMode })) ?? notFound('order', id);
    if (order.status === 'cancelled') return;
    if (order.status === 'shipped') {
      throw new LeaseholdError('CONFLICT', `Order ${id} has shipped, and cannot be cancelled.`);
    }
    const [overflowing] = await restoreStock(em, { id });
    if (overflowing) {
      const message = `The stock of product ${overflowing.id} would exceed ${MAX_UNITS}. Lower it first.`;
      throw new LeaseholdError('CONFLICT', message);
    }
    await em.nativeUpdate(Payment, { order: id }, { status: 'void' });
    order.status = 'cancelled';
  });
}
