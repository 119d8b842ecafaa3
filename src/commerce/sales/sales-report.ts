import { sql } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import Type from 'typebox';
import { compileQuery } from '../../index.ts';
import { NullableText } from '../schemas.ts';

/** A bigint, serialized as a JSON number with all its digits, even above 2^53. */
const Sum = Type.Unsafe<bigint>({ type: 'integer' });

export const SalesReport = Type.Object({
  orders: Sum,
  units: Sum,
  totalCents: Sum,
  byCountry: Type.Array(Type.Object({ country: NullableText(), totalCents: Sum })),
});

type Sums = Record<'orders' | 'units' | 'cents', string>;

const salesByCountry = compileQuery<object, Sums & { country: string | null }>(
  () => sql`
    select country, count(*) as orders, sum(total_cents) as cents,
      sum((select sum(quantity) from order_lines where order_id = orders.id)) as units
    from orders join customers on customers.id = customer_id
    where status <> 'cancelled'
    group by country order by cents desc, country`,
);

/** Leaves out cancelled orders. Customers without a country are counted under `null`. */
export async function salesReport(em: EntityManager): Promise<Type.Static<typeof SalesReport>> {
  const rows = await salesByCountry(em);
  const sum = (key: keyof Sums): bigint => rows.reduce((all, row) => all + BigInt(row[key]), 0n);
  return {
    orders: sum('orders'),
    units: sum('units'),
    totalCents: sum('cents'),
    byCountry: rows.map(({ country, cents }) => ({ country, totalCents: BigInt(cents) })),
  };
}
