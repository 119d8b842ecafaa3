import { MAIN_STORE, type Entity } from '../contexts/model.ts';
import type { Module } from './define-module.ts';

export const storeOf = (module: Module): string =>
  module.privateDatabase ? module.name : MAIN_STORE;

export const isManaged = (module: Module): boolean => module.managed !== false;

export function entitiesOf({
  entities = [],
  extraFields = [],
  globalEntities = [],
}: Module): Entity[] {
  return [...new Set([...entities, ...extraFields, ...globalEntities])];
}
