import { wrap, type EntityProperty } from '@mikro-orm/core';

/** The value of a loaded entity's primary key. For a key that is a relation, the related id. */
export const primaryKeyOf = (entity: object): unknown => wrap(entity, true).getPrimaryKey();

/** Whether MikroORM added the relation by itself, as the inverse side of a many-to-many. */
export const isGeneratedInverse = ({ name }: Pick<EntityProperty, 'name'>): boolean =>
  name.endsWith('__inverse');

/** Whether a property's definition is marked as primary. It may be a builder or plain options. */
export function isPrimary(definition: unknown): boolean {
  const { '~options': options = definition } = (definition ?? {}) as { '~options'?: unknown };
  return (options as { primary?: unknown } | undefined)?.primary === true;
}
