import type { Migration } from '../../index.ts';

export const migrations: Migration[] = [
  {
    name: '001-orders',
    up: `
      create table orders (
        tenant_id uuid not null,
        id uuid not null,
        customer_id uuid not null,
        status text not null check (status in ('placed', 'shipped', 'cancelled')),
        total_cents bigint not null,
        created_at timestamptz not null default now(),
        primary key (tenant_id, id),
        constraint orders_customer_id_foreign foreign key (tenant_id, customer_id) references customers
      );
      create index orders_customer_id_index on orders (tenant_id, customer_id);
      create index orders_status_id_index on orders (tenant_id, status, id);

      create table order_lines (
        tenant_id uuid not null,
        id uuid not null,
        order_id uuid not null,
        position integer not null,
        product_id uuid not null,
        quantity integer not null check (quantity > 0),
        unit_price_cents bigint not null,
        primary key (tenant_id, id),
        constraint order_lines_order_id_position_unique unique (tenant_id, order_id, position),
        constraint order_lines_order_id_foreign foreign key (tenant_id, order_id) references orders,
        constraint order_lines_product_id_foreign foreign key (tenant_id, product_id) references products
      );
      create index order_lines_product_id_index on order_lines (tenant_id, product_id);

      create table payments (
        tenant_id uuid not null,
        id uuid not null,
        order_id uuid not null,
        amount_cents bigint not null,
        status text not null check (status in ('due', 'void')),
        primary key (tenant_id, id),
        constraint payments_order_id_unique unique (tenant_id, order_id),
        constraint payments_order_id_foreign foreign key (tenant_id, order_id) references orders
      );

      create table idempotency_keys (
        tenant_id uuid not null,
        id uuid not null,
        key text not null,
        request_hash text not null,
        order_id uuid not null,
        expires_at timestamptz not null,
        primary key (tenant_id, id),
        constraint idempotency_keys_key_unique unique (tenant_id, key),
        constraint idempotency_keys_order_id_foreign foreign key (tenant_id, order_id) references orders
      );
      create index idempotency_keys_order_id_index on idempotency_keys (tenant_id, order_id);
      create index idempotency_keys_expires_at_index on idempotency_keys (tenant_id, expires_at)`,
  },
];
