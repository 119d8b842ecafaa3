import { QueryFlag, raw, type Configuration } from '@mikro-orm/core';
import type { QueryBuilder } from '@mikro-orm/postgresql';
import { CURRENT_TENANT } from '../../postgres/binding.ts';
import type { LeaseDriver } from './lease-driver.ts';
import { LeaseEntityManager } from './lease-entity-manager.ts';
import type { LeaseQueryBuilder } from './lease-query-builder.ts';

/**
 * The EntityManager that a compiled query is declared with. It is attached to no lease, so nothing
 * of the first caller can get into the cached SQL. Each of its builders, subqueries and clones
 * included, is passed to `onCreate`. For a `managed` placement they get the tenant filter, which
 * reads the tenant from the transaction.
 */
export function createBuilderFactory(
  config: Configuration,
  managed: boolean,
  onCreate: (builder: QueryBuilder<object>) => void,
): LeaseEntityManager {
  const modelDriver = config.getDriver() as LeaseDriver;
  const driver = modelDriver.withConnection(modelDriver.connection);
  if (!managed) driver.tenantTables = new Set();
  const em = new LeaseEntityManager(config, driver, driver.getMetadata(), false);
  // MikroORM refuses to build a locking read unless it has a transaction context.
  em.setTransactionContext({});
  const create = em.createQueryBuilder.bind(em) as (...args: unknown[]) => QueryBuilder<object>;
  const setUp = (builder: QueryBuilder<object>): QueryBuilder<object> => {
    const clone = builder.clone.bind(builder);
    builder.clone = (...args) => setUp(clone(...args));
    (builder as LeaseQueryBuilder<object>).tenantFilter = raw(CURRENT_TENANT);
    onCreate(builder);
    // Rows are flat, so a limit counts rows and not entities.
    builder.state.flags.add(QueryFlag.DISABLE_PAGINATE);
    return builder;
  };
  Reflect.set(em, 'createQueryBuilder', (...args: unknown[]) => setUp(create(...args)));
  return em;
}
