import { isRaw, type EntityMetadata } from '@mikro-orm/core';
import { QueryBuilder } from '@mikro-orm/postgresql';
import { isTenantTable, TENANT_COLUMN, TENANT_PROPERTY } from '../tenant-column.ts';

/** What the builder needs from its driver. */
export interface WriteGuard {
  /** Throws `READ_ONLY` if the model may not change the entity. */
  assertWritable(meta: EntityMetadata): void;
}

/**
 * MikroORM's query builder with two changes. It adds the tenant column to an `on conflict` target,
 * since every key of a tenant table starts with that column. And it refuses to write to an entity
 * that is read-only in its model.
 */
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

  /** MikroORM's `clone` gives a plain QueryBuilder, which would have neither change. */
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
          (this.driver as unknown as WriteGuard).assertWritable(this.mainAlias.meta);
          return write.apply(this, args);
        },
      );
    }
  }
}
