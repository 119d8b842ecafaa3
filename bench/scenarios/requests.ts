import { picker, wire } from '../load.ts';

export const byKey = (tenant, path = '/v1/products') =>
  tenant.products.map((id) => wire(tenant.token, `${path}/${id}`));

/** Any of the tenants' products, by key. */
export const anyByKey = (tenants, path?) =>
  picker(tenants.flatMap((tenant) => byKey(tenant, path)));

export const anyPage = (tenants, path = '/v1/products?limit=20') =>
  picker(tenants.map(({ token }) => wire(token, path)));

export const anyOrder = (tenants) =>
  picker(
    tenants.flatMap(({ token, customer, products }) =>
      [0, 3, 6].map((first) => {
        const lines = products
          .slice(first, first + 3)
          .map((productId) => ({ productId, quantity: 1 }));
        return wire(token, '/v1/orders', { customerId: customer, lines });
      }),
    ),
  );
