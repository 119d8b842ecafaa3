import type { EntitySchema } from '@mikro-orm/core';
import { compileModel, type Compiled } from './orm/compile-model.ts';

/** The definition of an entity, from `defineTenantEntity` or `defineEntity`. */
export type Entity = { readonly name: unknown; readonly meta: unknown };

/**
 * The store that holds all of a tenant's tables, except those of modules with a private database.
 */
export const MAIN_STORE = 'main';

/**
 * A set of entities, as `defineModel` returns it. It is compiled on first use, once for all
 * tenants, without any I/O.
 *
 * ```ts
 * import { defineModel, type Model } from 'leasehold';
 * import { Order, Product } from 'leasehold/commerce';
 *
 * // The type's parameters are the writable entities and the read-only ones.
 * const stockroom: Model<typeof Product, typeof Order> = defineModel({
 *   entities: [Product],
 *   readOnlyEntities: [Order],
 * });
 * ```
 */
export class Model<Writable extends Entity = Entity, ReadOnly extends Entity = Entity> {
  readonly writable: readonly Writable[];
  readonly readOnly: readonly ReadOnly[];
  /** `main`, or the name of the module whose private database holds the tables. */
  readonly store: string;
  #compiled: Compiled | undefined;

  constructor(writable: readonly Writable[], readOnly: readonly ReadOnly[], store: string) {
    this.writable = writable;
    this.readOnly = readOnly;
    this.store = store;
  }

  /** @internal */
  get compiled(): Compiled {
    this.#compiled ??= compileModel(asSchemas(this.writable), asSchemas(this.readOnly));
    return this.#compiled;
  }
}

const asSchemas = (entities: readonly Entity[]): EntitySchema[] => entities as EntitySchema[];
