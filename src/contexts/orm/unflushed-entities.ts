import { Collection, wrap, type EntityComparator, type UnitOfWork } from '@mikro-orm/core';

/**
 * The class names of the entities that a flush would insert, update or delete. Unlike MikroORM's
 * `computeChangeSets`, this runs no hook and changes nothing.
 */
export function unflushedEntities(unitOfWork: UnitOfWork, comparator: EntityComparator): string[] {
  const isChanged = (entity: object): boolean => {
    const state = wrap(entity, true);
    if (!state.__managed) return true;
    const { __meta: meta, __originalEntityData: loaded } = state;
    if (meta.readonly) return false;
    const hasChangedCollection = meta.relations.some(({ name }) => {
      const value: unknown = Reflect.get(entity, name);
      return value instanceof Collection && value.isDirty();
    });
    if (hasChangedCollection) return true;
    if (!loaded) return false;
    const now = comparator.prepareEntity(entity);
    return Object.keys(comparator.diffEntities(meta.class, loaded, now)).length > 0;
  };
  const tracked = [...unitOfWork.getPersistStack(), ...unitOfWork.getIdentityMap()];
  const pending = [...tracked.filter(isChanged), ...unitOfWork.getRemoveStack()];
  return pending.map((entity) => wrap(entity, true).__meta.className);
}
