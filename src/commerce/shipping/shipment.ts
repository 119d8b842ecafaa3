import { p } from '@mikro-orm/core';
import { defineTenantEntity } from '../../index.ts';
import { Order } from '../sales/entities.ts';

/**
 * The record that an order was sent. An order has at most one.
 *
 * ```ts
 * import type { TenantScope } from 'leasehold';
 * import { Shipment } from 'leasehold/commerce';
 *
 * const shipmentOf = ({ em }: TenantScope, orderId: string) =>
 *   em.findOne(Shipment, { order: orderId });
 * ```
 */
export const Shipment = defineTenantEntity({
  name: 'Shipment',
  tableName: 'shipments',
  properties: {
    order: () => p.oneToOne(Order).owner().ref().fieldName('order_id'),
    createdAt: p.datetime().fieldName('created_at').defaultRaw('now()'),
  },
});
