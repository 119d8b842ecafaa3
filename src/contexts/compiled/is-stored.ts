import { ReferenceKind, type EntityProperty } from '@mikro-orm/core';

/** Whether the property's value can be selected from the entity's own row. */
export function isStored({ kind, persist, formula, owner }: EntityProperty): boolean {
  if (persist === false && !formula) return false;
  if (kind === ReferenceKind.ONE_TO_ONE) return owner;
  return kind !== ReferenceKind.ONE_TO_MANY && kind !== ReferenceKind.MANY_TO_MANY;
}
