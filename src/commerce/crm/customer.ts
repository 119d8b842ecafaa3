import { p } from '@mikro-orm/core';
import { defineTenantEntity } from '../../index.ts';

/** Someone who buys from the tenant. */
export const Customer = defineTenantEntity({
  name: 'Customer',
  tableName: 'customers',
  properties: {
    name: p.text(),
    email: p.text().nullable(),
    country: p.text().nullable(),
  },
});
