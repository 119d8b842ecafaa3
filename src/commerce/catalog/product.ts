import { p } from '@mikro-orm/core';
import { defineTenantEntity } from '../../index.ts';

/**
 * Something to sell. Its `sku` is unique within the tenant.
 *
 * ```ts
 * import type { TenantScope } from 'leasehold';
 * import { Product } from 'leasehold/commerce';
 *
 * async function addTea({ em }: TenantScope): Promise<void> {
 *   em.create(Product, { sku: 'TEA-1', name: 'Green tea', priceCents: 450, stock: 20 });
 *   await em.flush();
 * }
 * ```
 */
export const Product = defineTenantEntity({
  name: 'Product',
  tableName: 'products',
  properties: {
    sku: p.text().unique(),
    name: p.text(),
    priceCents: p.bigint('number').fieldName('price_cents').check('price_cents >= 0'),
    stock: p.integer().check('stock >= 0'),
  },
});
