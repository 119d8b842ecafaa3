import { MAIN_STORE, Model, type Entity } from '../contexts/model.ts';
import { LeaseholdError } from '../errors.ts';
import type { Module } from './define-module.ts';
import { storeOf } from './module-traits.ts';

/**
 * Defines a narrow model: a second mapping of tables or views that a module owns, with fewer
 * columns, other names or read-only entities. It has no migrations and is compiled on first use.
 * Define it once, at the top of a file, and get its EntityManager with `request.emFor(model)`.
 *
 * ```ts
 * import { p } from '@mikro-orm/core';
 * import { defineModel, defineTenantEntity, type TenantScope } from 'leasehold';
 *
 * const Label = defineTenantEntity({
 *   name: 'Label',
 *   tableName: 'products',
 *   properties: { sku: p.text() },
 * });
 * const labels = defineModel({ readOnlyEntities: [Label] });
 *
 * const listLabels = (request: TenantScope) => request.emFor(labels).findAll(Label);
 * ```
 */
export function defineModel<
  Writable extends Entity = never,
  ReadOnly extends Entity = never,
>(definition: {
  entities?: readonly Writable[];
  readOnlyEntities?: readonly ReadOnly[];
  /** The module that owns the tables. Needed only if it has a private database, or adopts them. */
  module?: Module;
}): Model<Writable, ReadOnly> {
  const { entities = [], readOnlyEntities = [], module, ...rest } = definition;
  const [unknown] = Object.keys(rest);
  if (unknown) {
    const message = `defineModel() takes entities, readOnlyEntities and module, not "${unknown}".`;
    throw new LeaseholdError('CONFIG_INVALID', message);
  }
  return new Model(
    entities,
    readOnlyEntities,
    module ? storeOf(module) : MAIN_STORE,
    !!module?.adopts,
  );
}
