import { isRaw } from '@mikro-orm/core';
import { QueryBuilder } from '@mikro-orm/postgresql';
import type { LeaseDriver } from './lease-driver.ts';
import { isTenantTable, TENANT_COLUMN, TENANT_PROPERTY } from '../tenant-column.ts';

/** Knows that every key of a tenant table starts with the tenant, and what may not be changed. */
export class LeaseQueryBuilder<T extends object> extends QueryBuilder<T> {
  override onConflict(fields: unknown = []): this {
    const named: unknown[] = [fields].flat();
    const complete =
      isRaw(fields) ||
      named.length === 0 ||
      named.includes(TENANT_PROPERTY) ||
      named.includes(TENANT_COLUMN) ||
      !isTenantTable(this.mainAlias.meta);
    return super.onConflict((complete ? fields : [TENANT_COLUMN, ...named]) as never) as never;
  }

  override clone(...args: Parameters<QueryBuilder['clone']>): this {
    return Object.setPrototypeOf(super.clone(...args), LeaseQueryBuilder.prototype) as this;
  }

  static {
    for (const name of ['insert', 'insertFrom', 'update', 'delete', 'truncate'] as const) {
      const write = Reflect.get(QueryBuilder.prototype, name) as (...args: unknown[]) => unknown;
      Reflect.set(
        this.prototype,
        name,
        function (this: LeaseQueryBuilder<object>, ...args: unknown[]) {
          (this.driver as LeaseDriver).assertWritable(this.mainAlias.meta);
          return write.apply(this, args);
        },
      );
    }
  }
}
