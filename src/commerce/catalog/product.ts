import { p } from '@mikro-orm/core';
import { defineTenantEntity } from '../../index.ts';

/** Something to sell. Its `sku` is unique within the tenant. */
export const Product = defineTenantEntity({
  name: 'Product',
  tableName: 'products',
  properties: {
    sku: p.text().unique(),
    name: p.text(),
    priceCents: p.bigint('number').check('price_cents >= 0'),
    stock: p.integer().check('stock >= 0'),
  },
});
