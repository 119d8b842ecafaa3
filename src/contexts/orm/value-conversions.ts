import { QueryHelper, type EntityProperty, type Platform } from '@mikro-orm/core';
import type { PostgreSqlDriver } from '@mikro-orm/postgresql';

// The internal functions with which MikroORM converts values. Compiled queries call the same ones,
// so that they send what `em.find` and `em.insert` would.

/** Replaces entities and references with their ids, at any depth. */
export const withIds = (value: unknown): unknown =>
  typeof value === 'object' ? QueryHelper.processParams(value) : value;

/** Converts the operand of a condition with the property's custom type. */
export function convertOperand(
  value: unknown,
  property: EntityProperty,
  operator: string | undefined,
  platform: Platform,
): unknown {
  return QueryHelper.processCustomType(property, value as never, platform, operator, true);
}

/** Converts an object embeddable, or an array of them, to the JSON that its column stores. */
export function convertEmbeddable(
  value: unknown,
  property: EntityProperty,
  platform: Platform,
): unknown {
  const driver = platform.getConfig().getDriver() as unknown as PostgreSqlDriver;
  const { name, fieldNames } = property;
  const data = { [name]: withIds(value) };
  const row: Record<string, unknown> = driver.mapDataToFieldNames(
    data,
    true,
    { [name]: property },
    true,
  );
  return row[fieldNames[0] ?? name];
}
