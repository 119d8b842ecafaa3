import { p } from '@mikro-orm/core';
import { defineTenantEntity } from '../../index.ts';

/**
 * Someone who buys from the tenant.
 *
 * ```ts
 * import type { TenantScope } from 'leasehold';
 * import { Customer } from 'leasehold/commerce';
 *
 * const inNorway = ({ em }: TenantScope) => em.find(Customer, { country: 'Norway' });
 * ```
 */
export const Customer = defineTenantEntity({
  name: 'Customer',
  tableName: 'customers',
  properties: {
    name: p.text(),
    email: p.text().nullable(),
    country: p.text().nullable(),
  },
});
