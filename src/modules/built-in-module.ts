import type { Module } from './define-module.ts';

/** Leasehold's own module, which every managed placement has. Its one table backs `nextNumber`. */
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
