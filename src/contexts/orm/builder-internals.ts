import type { EntityProperty } from '@mikro-orm/core';
import type { QueryBuilder } from '@mikro-orm/postgresql';

export type BuilderMethod = (first: unknown, ...rest: unknown[]) => unknown;

/** Replaces a method of this one builder. MikroORM's own calls to it get the replacement too. */
export function wrapMethod(
  builder: QueryBuilder<object>,
  name: 'where' | 'insert' | 'update' | 'merge',
  wrapper: (original: BuilderMethod) => BuilderMethod,
): void {
  const original = Reflect.get(builder, name) as BuilderMethod;
  Reflect.set(builder, name, wrapper(original.bind(builder)));
}

/** Runs `callback` each time the builder is about to be turned into SQL. */
export function beforeBuildingSql(builder: QueryBuilder<object>, callback: () => void): void {
  const getNativeQuery = builder.getNativeQuery.bind(builder);
  builder.getNativeQuery = (...args) => {
    callback();
    return getNativeQuery(...args);
  };
}

/** The properties of the entity that the builder reads or writes. */
export const propertiesOf = (builder: QueryBuilder<object>): Record<string, EntityProperty> =>
  builder.mainAlias.meta.properties;

/**
 * The builder's own copy of the rows given to `insert` or `update`, converted and keyed by column.
 */
export const rowsToWrite = (builder: QueryBuilder<object>): Record<string, unknown>[] =>
  [builder.state.data].flat() as Record<string, unknown>[];
