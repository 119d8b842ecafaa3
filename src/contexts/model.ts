/** The definition of an entity: a schema, as `defineEntity` returns one, or a decorated class. */
export type Entity =
  | { readonly name: unknown; readonly meta: unknown }
  | { readonly name: unknown; readonly meta?: unknown; readonly prototype: object };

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
  /** Whether its entities map adopted tables. */
  readonly adopted: boolean;

  constructor(
    writable: readonly Writable[],
    readOnly: readonly ReadOnly[],
    store: string,
    adopted = false,
  ) {
    this.adopted = adopted;
    this.writable = writable;
    this.readOnly = readOnly;
    this.store = store;
  }
}
