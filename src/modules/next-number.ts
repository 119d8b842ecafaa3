import type { EntityManager } from '@mikro-orm/postgresql';

/**
 * Returns the next number of one of the tenant's named counters, such as an invoice number. The
 * first is 1. Inside a transaction it leaves no gaps: a rollback gives the number back, and other
 * callers of the same counter wait until the transaction ends.
 *
 * ```ts
 * import { nextNumber, type TenantScope } from 'leasehold';
 *
 * declare const request: TenantScope;
 *
 * await request.em.transactional(async (em) => {
 *   const number = await nextNumber(em, 'invoice');
 *   await em.execute('insert into invoices (number) values (?)', [number]);
 * });
 * ```
 */
export async function nextNumber(em: EntityManager, counter: string): Promise<number> {
  const { value } = await em.execute<{ value: string }>(
    `insert into leasehold_counters (name, value) values (?, 1)
     on conflict (tenant_id, name) do update set value = leasehold_counters.value + 1
     returning value`,
    [counter],
    'get',
  );
  return Number(value);
}
