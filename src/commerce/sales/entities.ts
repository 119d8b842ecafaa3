import { p } from '@mikro-orm/core';
import { defineTenantEntity } from '../../index.ts';
import { Product } from '../catalog/product.ts';
import { Customer } from '../crm/customer.ts';

export const ORDER_STATUSES = ['placed', 'shipped', 'cancelled'] as const;
export const PAYMENT_STATUSES = ['due', 'void'] as const;

/**
 * A sale. Only its status ever changes, and only from `placed`.
 *
 * ```ts
 * import type { TenantScope } from 'leasehold';
 * import { Order } from 'leasehold/commerce';
 *
 * const unshipped = ({ em }: TenantScope) =>
 *   em.find(Order, { status: 'placed' }, { populate: ['customer'] });
 * ```
 */
export const Order = defineTenantEntity({
  name: 'Order',
  tableName: 'orders',
  properties: {
    customer: () => p.manyToOne(Customer).ref().fieldName('customer_id').index(),
    status: p.enum(ORDER_STATUSES),
    totalCents: p.bigint('number').fieldName('total_cents'),
    createdAt: p.datetime().fieldName('created_at').defaultRaw('now()'),
  },
  indexes: [{ properties: ['status', 'id'] }],
});

/**
 * One product on an order, with its price when the order was placed.
 *
 * ```ts
 * import type { TenantScope } from 'leasehold';
 * import { OrderLine } from 'leasehold/commerce';
 *
 * const linesOf = ({ em }: TenantScope, orderId: string) =>
 *   em.find(OrderLine, { order: orderId }, { orderBy: { position: 'asc' } });
 * ```
 */
export const OrderLine = defineTenantEntity({
  name: 'OrderLine',
  tableName: 'order_lines',
  properties: {
    order: () => p.manyToOne(Order).ref().fieldName('order_id'),
    position: p.integer(),
    product: () => p.manyToOne(Product).ref().fieldName('product_id').index(),
    quantity: p.integer().check('quantity > 0'),
    unitPriceCents: p.bigint('number').fieldName('unit_price_cents'),
  },
  uniques: [{ properties: ['order', 'position'] }],
});

/**
 * A record of the amount due for an order. No payment provider is called.
 *
 * ```ts
 * import type { TenantScope } from 'leasehold';
 * import { Payment } from 'leasehold/commerce';
 *
 * const unpaid = ({ em }: TenantScope) => em.find(Payment, { status: 'due' });
 * ```
 */
export const Payment = defineTenantEntity({
  name: 'Payment',
  tableName: 'payments',
  properties: {
    order: () => p.oneToOne(Order).owner().ref().fieldName('order_id'),
    amountCents: p.bigint('number').fieldName('amount_cents'),
    status: p.enum(PAYMENT_STATUSES),
  },
});

/** Records the order that was placed with an `Idempotency-Key`, and a hash of that request. */
export const IdempotencyKey = defineTenantEntity({
  name: 'IdempotencyKey',
  tableName: 'idempotency_keys',
  properties: {
    key: p.text().unique(),
    requestHash: p.text().fieldName('request_hash'),
    order: () => p.manyToOne(Order).ref().fieldName('order_id').index(),
    expiresAt: p.datetime().fieldName('expires_at').index(),
  },
});
