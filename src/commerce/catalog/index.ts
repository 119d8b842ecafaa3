import { defineModule } from '../../index.ts';
import { Product } from './product.ts';
import { productRoutes } from './routes.ts';

/**
 * Products and their stock, at `/v1/products`.
 *
 * ```ts
 * import { catalog } from 'leasehold/commerce';
 * import { createTestApp } from 'leasehold/testing';
 *
 * const app = await createTestApp({ modules: [catalog] });
 * ```
 */
export const catalog = defineModule({
  name: 'catalog',
  entities: [Product],
  migrations: [
    {
      name: '001-products',
      up: `
        create table products (
          tenant_id uuid not null,
          id uuid not null,
          sku text not null,
          name text not null,
          price_cents bigint not null check (price_cents >= 0),
          stock integer not null check (stock >= 0),
          primary key (tenant_id, id),
          constraint products_sku_unique unique (tenant_id, sku)
        )`,
    },
  ],
  routes: productRoutes,
});
