import { sql } from '@mikro-orm/core';
import { compileQuery } from '../../index.ts';

interface StoreOrderParams {
  id: string;
  customerId: string;
  paymentId: string;
  /** A JSON array of `{ id, position, productId, quantity, unitPriceCents? }`. */
  lines: string;
  key: string | null;
  requestHash: string | null;
}

interface StoreOrderResult {
  /** When the order was stored, in milliseconds since the epoch. Null if it was not stored. */
  storedAt: number | null;
  customerFound: boolean;
  unknownProduct: string | null;
  outOfStockProduct: string | null;
  totalCents: number;
  unitPrices: number[];
}

/**
 * Reserves the stock and stores the order, its payment and its idempotency key, or changes nothing.
 * This is a single statement, so it takes one round trip and holds no lock while waiting for the
 * network. Every statement that changes several products locks them in id order, to avoid
 * deadlocks.
 */
export const storeOrder = compileQuery<StoreOrderParams, StoreOrderResult>(
  (_, { id, customerId, paymentId, lines, key, requestHash }) => sql`
    with wanted as (
      select * from json_to_recordset(${lines})
        as (id uuid, position int, "productId" uuid, quantity int, "unitPriceCents" bigint)
    ), locked as (
      select id, stock, price_cents from products
      where id = any (array(select "productId" from wanted))
      order by id for no key update
    ), lines as (
      select wanted.*, coalesce("unitPriceCents", price_cents) as price,
        stock - sum(quantity) over (partition by "productId") as stock_left
      from wanted left join locked on locked.id = "productId"
    ), outcome as (
      select exists (select from customers where id = ${customerId}) as "customerFound",
        min("productId"::text) filter (where stock_left is null) as "unknownProduct",
        min("productId"::text) filter (where stock_left < 0) as "outOfStockProduct",
        sum(quantity::numeric * price)::float8 as "totalCents",
        json_agg(price order by position) as "unitPrices"
      from lines
    ), accepted as (
      select "totalCents" from outcome
      where "customerFound" and "unknownProduct" is null and "outOfStockProduct" is null
        and "totalCents" <= ${Number.MAX_SAFE_INTEGER}
    ), claimed as (
      insert into idempotency_keys as old (id, key, request_hash, order_id, expires_at)
      select ${id}, ${key}::text, ${requestHash}, ${id}, now() + interval '24 hours'
      from accepted where ${key} is not null
      on conflict (tenant_id, key) do update
        set (request_hash, order_id, expires_at)
          = (excluded.request_hash, excluded.order_id, excluded.expires_at)
        where old.expires_at <= now()
      returning id
    ), stored as (
      insert into orders (id, customer_id, status, total_cents)
      select ${id}, ${customerId}, 'placed', "totalCents" from accepted
      where ${key} is null or exists (select from claimed)
      returning id, total_cents, created_at
    ), stored_lines as (
      insert into order_lines (id, order_id, position, product_id, quantity, unit_price_cents)
      select lines.id, stored.id, position, "productId", quantity, price from stored, lines
    ), stored_payment as (
      insert into payments (id, order_id, amount_cents, status)
      select ${paymentId}, id, total_cents, 'due' from stored
    ), reserved as (
      update products set stock = (select min(stock_left) from lines where "productId" = products.id)
      where id = any (array(select "productId" from stored, lines))
    ), swept as (
      -- An order adds at most one key and deletes up to ten expired ones, so they cannot pile up.
      delete from idempotency_keys where id = any (array(
        select id from idempotency_keys
        where expires_at <= now() and key is distinct from ${key} and exists (select from stored)
        order by expires_at limit 10 for update skip locked))
    )
    select *, (select floor(extract(epoch from created_at) * 1000)::float8 from stored) as "storedAt"
    from outcome`,
);
