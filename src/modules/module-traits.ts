import { MAIN_STORE, type Entity } from '../contexts/model.ts';
import type { Module } from './define-module.ts';

export const storeOf = (module: Module): string =>
  module.privateDatabase ? module.name : MAIN_STORE;

/** Whose tables a module has: Leasehold's, a team's shared ones, or those of one tenant's storage. */
export function kindOf({ adopts, managed = true }: Module): 'managed' | 'adopting' | 'unmanaged' {
  if (adopts) return 'adopting';
  return managed ? 'managed' : 'unmanaged';
}

export const isManaged = (module: Module): boolean => kindOf(module) === 'managed';

/** Whether Leasehold keeps tables or rows for the module in a tenant's main placement. */
export const usesMainTables = (module: Module): boolean =>
  isManaged(module) &&
  !module.privateDatabase &&
  !!(module.entities?.length || module.migrations?.length || module.seed);

export function entitiesOf({
  entities = [],
  extraFields = [],
  globalEntities = [],
}: Module): Entity[] {
  return [...new Set([...entities, ...extraFields, ...globalEntities])];
}
