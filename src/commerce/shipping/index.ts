import { defineModule } from '../../index.ts';
import { shippingRoutes } from './routes.ts';
import { Shipment } from './shipment.ts';

/**
 * Lists the unshipped orders at `/v1/shipping/queue`, and ships them at `/v1/shipments`.
 *
 * ```ts
 * import { catalog, crm, sales, shipping } from 'leasehold/commerce';
 * import { createTestApp } from 'leasehold/testing';
 *
 * // `shipping` depends on the other three.
 * const app = await createTestApp({ modules: [catalog, crm, sales, shipping] });
 * ```
 */
export const shipping = defineModule({
  name: 'shipping',
  dependsOn: ['sales', 'crm'],
  entities: [Shipment],
  migrations: [
    {
      name: '001-shipments',
      up: `
        create table shipments (
          tenant_id uuid not null,
          id uuid not null,
          order_id uuid not null,
          created_at timestamptz not null default now(),
          primary key (tenant_id, id),
          constraint shipments_order_id_unique unique (tenant_id, order_id),
          constraint shipments_order_id_foreign foreign key (tenant_id, order_id) references orders
        )`,
    },
  ],
  routes: shippingRoutes,
});
