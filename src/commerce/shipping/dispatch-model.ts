import { p } from '@mikro-orm/core';
import { defineModel, defineTenantEntity } from '../../index.ts';

export const Recipient = defineTenantEntity({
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

/** Orders and customers as the warehouse sees them: in its own words, and without prices. */
export const dispatchModel = defineModel({ entities: [Parcel], readOnlyEntities: [Recipient] });
