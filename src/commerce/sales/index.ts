import { defineModule } from '../../index.ts';
import { IdempotencyKey, Order, OrderLine, Payment } from './entities.ts';
import { migrations } from './migrations.ts';
import { salesRoutes } from './routes.ts';

/**
 * Orders and their payments, at `/v1/orders`, and the report at `/v1/reports/sales`.
 *
 * ```ts
 * import { catalog, crm, sales } from 'leasehold/commerce';
 * import { createTestApp } from 'leasehold/testing';
 *
 * // `sales` depends on the other two.
 * const app = await createTestApp({ modules: [catalog, crm, sales] });
 * ```
 */
export const sales = defineModule({
  name: 'sales',
  dependsOn: ['catalog', 'crm'],
  entities: [Order, OrderLine, Payment, IdempotencyKey],
  migrations,
  routes: salesRoutes,
});
