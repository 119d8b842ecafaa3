import type { Module } from '../index.ts';
import { catalog } from './catalog/index.ts';
import { crm } from './crm/index.ts';
import { sales } from './sales/index.ts';
import { shipping } from './shipping/index.ts';

export { catalog, crm, sales, shipping };
export { Product } from './catalog/product.ts';
export { Customer } from './crm/customer.ts';
export { Order, OrderLine, Payment } from './sales/entities.ts';
export { placeOrder } from './sales/place-order.ts';
export { Shipment } from './shipping/shipment.ts';

/**
 * All four commerce modules. A configuration file names them as `leasehold/commerce`.
 *
 * ```ts
 * import commerce from 'leasehold/commerce';
 * import { createTestApp } from 'leasehold/testing';
 *
 * const app = await createTestApp({ modules: commerce });
 * ```
 */
const commerce: Module[] = [catalog, crm, sales, shipping];
export default commerce;

/**
 * The commerce modules, requiring the `read` scopes for GET and HEAD and `write` for the rest.
 *
 * ```ts
 * import { commerceWithScopes } from 'leasehold/commerce';
 *
 * const modules = commerceWithScopes({ read: ['shop:read'], write: ['shop:write'] });
 * ```
 */
export function commerceWithScopes(scopes: {
  read: readonly string[];
  write: readonly string[];
}): Module[] {
  return commerce.map((module) => ({
    ...module,
    routes(app) {
      app.addHook('onRoute', (route) => {
        const isRead = route.method === 'GET' || route.method === 'HEAD';
        const leasehold = {
          ...route.config?.leasehold,
          scopes: isRead ? scopes.read : scopes.write,
        };
        route.config = { ...route.config, leasehold };
      });
      return module.routes?.(app);
    },
  }));
}
