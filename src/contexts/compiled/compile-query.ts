import type { Collection, Primary, RawQueryFragment, Reference, Scalar } from '@mikro-orm/core';
import type { EntityManager, QueryBuilder, SelectQueryBuilder } from '@mikro-orm/postgresql';
import { planQuery, type QueryPlan, type QuerySource } from './plan-query.ts';
import { refuseForeignTargets } from '../orm/entity-owners.ts';
import type { LeaseEntityManager } from '../orm/lease-entity-manager.ts';

/**
 * The `em` that a compiled query is declared with. It can build SQL, but cannot run any.
 *
 * ```ts
 * import { compileQuery, type QueryFactory } from 'leasehold';
 * import { Product } from 'leasehold/commerce';
 *
 * const inStock = (em: QueryFactory) => em.qb(Product).where({ stock: { $gt: 0 } });
 * const firstInStock = compileQuery((em) => inStock(em).limit(20));
 * ```
 */
export type QueryFactory = Pick<EntityManager, 'createQueryBuilder' | 'qb'>;

/** Any EntityManager of a lease: `request.em`, a fork, or what `emFor` returns. */
type Leased = Pick<EntityManager, 'getMetadata' | 'getTransactionContext'>;

/**
 * A query from `compileQuery`. It runs on the lease of `em`, inside its transaction if one is open,
 * and returns plain, frozen rows.
 *
 * ```ts
 * import type { CompiledQuery, TenantScope } from 'leasehold';
 *
 * declare const productBySku: CompiledQuery<{ sku: string }, { name: string }>;
 * declare const request: TenantScope;
 *
 * const rows = await productBySku(request.em, { sku: 'TEA-1' });
 * ```
 */
export type CompiledQuery<Params, Row> = (
  em: Leased,
  ...params: object extends Params ? [params?: Params] : [params: Params]
) => Promise<Readonly<Row>[]>;

type ColumnOf<T> = T extends Scalar ? T : T extends Reference<infer Target> ? Primary<Target> : T;

type RowOf<Entity, Fields, Aliases extends string> = {
  [
    K in keyof Entity & string as Entity[K] extends Collection<object>
      ? never
      : '*' extends Fields
        ? K
        : K & Fields
  ]: ColumnOf<Entity[K]>;
} & Record<Aliases, unknown>;

/**
 * Declares a query whose SQL is built once and then runs as a prepared statement. `build` is called
 * on first use, once per model, with placeholders for the parameters: pass them on as values, and
 * do not compute with them or branch on them.
 *
 * ```ts
 * import { compileQuery, type TenantScope } from 'leasehold';
 * import { Product } from 'leasehold/commerce';
 *
 * const productBySku = compileQuery((em, { sku }: { sku: string }) =>
 *   em.qb(Product).select(['id', 'name']).where({ sku }),
 * );
 *
 * declare const request: TenantScope;
 * const [product] = await productBySku(request.em, { sku: 'TEA-1' });
 * ```
 */
export function compileQuery<
  Params extends object,
  Entity extends object,
  Root extends string,
  Hint extends string,
  Context extends object,
  Aliases extends string,
  Fields extends string,
>(
  build: (
    em: QueryFactory,
    params: Params,
  ) =>
    | SelectQueryBuilder<Entity, Root, Hint, Context, Aliases, Fields>
    | QueryBuilder<Entity, Root, Hint, Context, Aliases, Fields>,
): CompiledQuery<Params, RowOf<Entity, Fields, Aliases>>;
/**
 * Declares a compiled query whose row type you state yourself. Use this form where the type cannot
 * be inferred: for aliased columns, writes and `sql` fragments.
 *
 * ```ts
 * import { sql } from '@mikro-orm/core';
 * import { compileQuery } from 'leasehold';
 *
 * const countLowStock = compileQuery<{ below: number }, { total: number }>(
 *   (_em, { below }) => sql`select count(*)::int as total from products where stock < ${below}`,
 * );
 * ```
 */
export function compileQuery<Params extends object, Row extends object = Record<string, unknown>>(
  build: (em: QueryFactory, params: Params) => RawQueryFragment | { toRaw(): RawQueryFragment },
): CompiledQuery<Params, Row>;
export function compileQuery(build: QuerySource): unknown {
  // One plan for each model, by its MikroORM configuration, and for each kind of placement.
  const managedPlans = new WeakMap<object, QueryPlan>();
  const unmanagedPlans = new WeakMap<object, QueryPlan>();
  return async (leased: Leased, params?: Record<string, unknown>) => {
    const em = leased as LeaseEntityManager;
    const { session, access } = em.lease;
    const { config } = em;
    const { managed } = session.tenantInfo.placementAccess(access.store);
    const plans = managed ? managedPlans : unmanagedPlans;
    let plan = plans.get(config);
    if (!plan) {
      plan = planQuery(config, managed, build);
      plans.set(config, plan);
    }
    const { plainRead, render, finishRow } = plan;
    if (plan.writes) refuseForeignTargets(params, em.driver);
    const { text, values } = render(params);
    const ctx = em.getTransactionContext<unknown>();
    const { connection } = em.driver.forEntity(plan.entity);
    const rows = await connection.executeCompiled({ text, values, plainRead }, ctx);
    for (const row of rows) finishRow(row);
    return rows;
  };
}
