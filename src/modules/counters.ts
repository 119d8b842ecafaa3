import type { EntityManager } from '@mikro-orm/postgresql';
import type { Module } from './define-module.ts';

/** The tables that every managed placement has. */
export const builtInModule: Module = {
  name: 'leasehold',
  migrations: [
    {
      name: '001-counters',
      up: `create table leasehold_counters (
        tenant_id uuid not null,
        name text not null,
        value bigint not null,
        primary key (tenant_id, name)
      )`,
    },
  ],
};

/**
 * The next of the tenant's numbers under that name, from 1: for invoices and the like. Inside a
 * transaction it leaves no gaps, and others who want the same counter wait until that ends.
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
