import { QueryFlag, raw, type Configuration } from '@mikro-orm/core';
import { QueryType, type QueryBuilder } from '@mikro-orm/postgresql';
import { CURRENT_TENANT } from '../../postgres/binding.ts';
import { isTenantTable, TENANT_COLUMN } from '../tenant-column.ts';
import { beforeBuildingSql } from './builder-internals.ts';
import { LeaseEntityManager } from './lease-entity-manager.ts';

/**
 * The EntityManager that a compiled query is declared with. It is attached to no lease, so nothing
 * of the first caller can get into the cached SQL. Each of its builders, subqueries and clones
 * included, is passed to `onCreate`, and gets the tenant filter just before it is turned into SQL.
 */
export function createBuilderFactory(
  config: Configuration,
  onCreate: (builder: QueryBuilder<object>) => void,
): LeaseEntityManager {
  const driver = config.getDriver();
  const em = new LeaseEntityManager(config, driver as never, driver.getMetadata(), false);
  // MikroORM refuses to build a locking read unless it has a transaction context.
  em.setTransactionContext({});
  const create = em.createQueryBuilder.bind(em) as (...args: unknown[]) => QueryBuilder<object>;
  const setUp = (builder: QueryBuilder<object>): QueryBuilder<object> => {
    const clone = builder.clone.bind(builder);
    builder.clone = (...args) => setUp(clone(...args));
    beforeBuildingSql(builder, () => {
      if (!builder.state.finalized && !builder.state.unionQuery) addTenantFilter(builder);
    });
    onCreate(builder);
    // Rows are flat, so a limit counts rows and not entities.
    builder.state.flags.add(QueryFlag.DISABLE_PAGINATE);
    return builder;
  };
  Reflect.set(em, 'createQueryBuilder', (...args: unknown[]) => setUp(create(...args)));
  return em;
}

/** Limits the builder's table, and each table that it joins, to the tenant of the transaction. */
function addTenantFilter(builder: QueryBuilder<object>): void {
  const { state, mainAlias, type } = builder;
  const filtered = (cond: object, column: string): object => ({
    $and: [cond, { [column]: raw(CURRENT_TENANT) }],
  });
  const fromTable = !mainAlias.subQuery && !mainAlias.rawTableName && type !== QueryType.INSERT;
  if (fromTable && isTenantTable(mainAlias.meta)) state.cond = filtered(state.cond, TENANT_COLUMN);
  for (const join of Object.values(state.joins)) {
    const meta = join.subquery ? undefined : state.aliases[join.alias]?.meta;
    if (meta && isTenantTable(meta)) {
      join.cond = filtered(join.cond, `${join.alias}.${TENANT_COLUMN}`);
    }
  }
}
