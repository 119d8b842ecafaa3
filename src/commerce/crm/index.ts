import { defineModule } from '../../index.ts';
import { Customer } from './customer.ts';
import { customerRoutes } from './routes.ts';

/**
 * Customers, at `/v1/customers`.
 *
 * ```ts
 * import { crm } from 'leasehold/commerce';
 * import { createTestApp } from 'leasehold/testing';
 *
 * const app = await createTestApp({ modules: [crm] });
 * ```
 */
export const crm = defineModule({
  name: 'crm',
  entities: [Customer],
  migrations: [
    {
      name: '001-customers',
      up: `
        create table customers (
          tenant_id uuid not null,
          id uuid not null,
          name text not null,
          email text,
          country text,
          primary key (tenant_id, id)
        )`,
    },
  ],
  routes: customerRoutes,
});
