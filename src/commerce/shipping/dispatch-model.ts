import { p } from '@mikro-orm/core';
import { defineModel, defineTenantEntity } from '../../index.ts';

const Recipient = defineTenantEntity({
  name: 'Recipient',
  tableName: 'customers',
  properties: { name: p.text(), country: p.text().nullable() },
});

export const Parcel = defineTenantEntity({
  name: 'Parcel',
  tableName: 'orders',
  properties: {
    recipient: () => p.manyToOne(Recipient).ref().fieldName('customer_id'),
    status: p.text(),
    orderedAt: p.datetime().fieldName('created_at'),
  },
});

/** Maps the orders and customers tables a second time, with the warehouse's names and no prices. */
export const dispatchModel = defineModel({ entities: [Parcel], readOnlyEntities: [Recipient] });
