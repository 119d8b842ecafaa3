import { defineEntity, p } from '@mikro-orm/core';
import { v7 as uuidv7 } from 'uuid';

// The commerce tables in plain MikroORM. The tenant column has a default, so they leave it out.
const entity = (name, tableName, properties) =>
  defineEntity({
    name,
    tableName,
    properties: {
      id: p
        .uuid()
        .primary()
        .onCreate(() => uuidv7()),
      ...properties,
    },
  });

export const Product = entity('Product', 'products', {
  sku: p.text(),
  name: p.text(),
  priceCents: p.bigint('number'),
  stock: p.integer(),
});
export const Customer = entity('Customer', 'customers', {
  name: p.text(),
  email: p.text().nullable(),
  country: p.text().nullable(),
});
export const Order = entity('Order', 'orders', {
  customer: () => p.manyToOne(Customer).ref(),
  status: p.text(),
  totalCents: p.bigint('number'),
  createdAt: p.datetime().defaultRaw('now()'),
});
export const OrderLine = entity('OrderLine', 'order_lines', {
  order: () => p.manyToOne(Order),
  position: p.integer(),
  product: () => p.manyToOne(Product),
  quantity: p.integer(),
  unitPriceCents: p.bigint('number'),
});
export const Payment = entity('Payment', 'payments', {
  order: () => p.manyToOne(Order),
  amountCents: p.bigint('number'),
  status: p.text(),
});
export const entities = [Product, Customer, Order, OrderLine, Payment];
