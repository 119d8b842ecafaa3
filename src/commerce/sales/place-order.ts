import { hash } from 'node:crypto';
import { sql } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { v7 as uuidv7 } from 'uuid';
import { compileQuery, LeaseholdError } from '../../index.ts';
import { notFound } from '../not-found.ts';
import { IdempotencyKey } from './entities.ts';
import { orderById } from './read-orders.ts';
import type { NewOrder, OrderView } from './schemas.ts';
import { storeOrder } from './store-order.ts';

const unexpiredKey = compileQuery((em, { key }: { key: string }) =>
  em
    .qb(IdempotencyKey)
    .select(['order', 'requestHash'])
    .where({ key, expiresAt: { $gt: sql`now()` } }),
);

/**
 * Reserves stock, stores the order and records the payment, all or nothing. For 24 hours, a repeat
 * with the same idempotency `key` returns the original order. A refused order does not use up its
 * key.
 *
 * ```ts
 * import type { TenantScope } from 'leasehold';
 * import { placeOrder } from 'leasehold/commerce';
 *
 * const buyOne = ({ em }: TenantScope, customerId: string, productId: string, key: string) =>
 *   placeOrder(em, { customerId, lines: [{ productId, quantity: 1 }] }, key);
 * ```
 */
export async function placeOrder(
  em: EntityManager,
  order: NewOrder,
  key?: string,
): Promise<OrderView> {
  const id = uuidv7();
  const paymentId = uuidv7();
  const customerId = order.customerId.toLowerCase();
  const lines = order.lines.map(({ productId, quantity, unitPriceCents }) => ({
    productId: productId.toLowerCase(),
    quantity,
    unitPriceCents,
  }));
  const requestHash = key ? hash('sha256', JSON.stringify([customerId, lines])) : null;
  const [outcome] = await storeOrder(em, {
    id,
    customerId,
    paymentId,
    key: key || null,
    requestHash,
    lines: JSON.stringify(lines.map((line, position) => ({ ...line, id: uuidv7(), position }))),
  });
  const { storedAt, totalCents, unitPrices, customerFound, unknownProduct, outOfStockProduct } =
    outcome!;
  if (storedAt !== null) {
    return {
      id,
      customerId,
      status: 'placed',
      totalCents,
      createdAt: new Date(storedAt),
      lines: lines.map((line, position) => ({ ...line, unitPriceCents: unitPrices[position]! })),
      payment: { id: paymentId, amountCents: totalCents, status: 'due' },
    };
  }

  // Look for a repeat before refusing, because the original request may have used up the stock.
  const original = key ? await findOriginalOrder(em, key, requestHash) : undefined;
  if (original) return original;
  if (!customerFound) notFound('customer', customerId);
  if (unknownProduct) notFound('product', unknownProduct);
  if (totalCents > Number.MAX_SAFE_INTEGER) {
    const message = `body/lines must not add up to more than ${Number.MAX_SAFE_INTEGER} cents`;
    throw new LeaseholdError('VALIDATION_FAILED', message);
  }
  if (outOfStockProduct) {
    throw new LeaseholdError(
      'OUT_OF_STOCK',
      `Too little of product ${outOfStockProduct} is in stock.`,
    );
  }
  throw new LeaseholdError('CONFLICT', 'The Idempotency-Key has just expired. Try again.');
}

/** The order that was placed with `key`, as the reply to that request showed it. */
async function findOriginalOrder(
  em: EntityManager,
  key: string,
  requestHash: string | null,
): Promise<OrderView | undefined> {
  const [used] = await unexpiredKey(em, { key });
  if (!used) return undefined;
  if (used.requestHash !== requestHash) {
    throw new LeaseholdError('CONFLICT', 'This Idempotency-Key was used with a different body.');
  }
  const [order] = await orderById(em, { id: used.order });
  // Only the statuses can have changed since the original reply, so reset them to what it showed.
  return order && { ...order, status: 'placed', payment: { ...order.payment, status: 'due' } };
}
