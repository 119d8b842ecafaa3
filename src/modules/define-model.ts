import { MAIN_STORE, Model, type Entity } from '../contexts/model.ts';

/** A narrow model over tables or views that a module owns. */
export function defineModel(definition: {
  entities?: readonly Entity[];
  readOnlyEntities?: readonly Entity[];
}): Model {
  const { entities = [], readOnlyEntities = [] } = definition;
  return new Model([...entities, ...readOnlyEntities], readOnlyEntities, MAIN_STORE);
}
