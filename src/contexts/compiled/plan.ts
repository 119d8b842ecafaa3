import { isRaw, QueryFlag, raw, type Configuration, type RawQueryFragment } from '@mikro-orm/core';
import { QueryBuilder, QueryType } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../errors.ts';
import { CURRENT_TENANT } from '../../postgres/binding.ts';
import { looksLikePlainRead, type Row } from '../../postgres/statement.ts';
import { nameColumns } from './columns.ts';
import { Parameters } from './parameters.ts';
import type { Bind } from './template.ts';
import { LeaseEntityManager } from '../orm/lease-entity-manager.ts';
import { isTenantTable, TENANT_COLUMN } from '../tenant-column.ts';

export type QuerySource = (em: never, params: never) => unknown;

/** All that is worked out once for a compiled query. It holds nothing of any tenant or lease. */
export interface Plan {
  readonly plainRead: boolean;
  readonly bind: Bind;
  /** Converts and freezes a row, in place. */
  readonly finish: (row: Row) => void;
}

export function planQuery(config: Configuration, build: QuerySource): Plan {
  const platform = config.getPlatform();
  const parameters = new Parameters(platform);
  const em = builderFactory(config, parameters, addTenantFilter);
  const query = build(em as never, parameters.placeholders as never);
  if (!isRaw(query) && !(query instanceof QueryBuilder)) {
    const message = 'The callback of compileQuery() must return a query builder or an sql`…`.';
    throw new LeaseholdError('CONFIG_INVALID', message);
  }
  const builder = query instanceof QueryBuilder ? (query as QueryBuilder<object>) : undefined;
  const readers = builder ? nameColumns(builder, platform) : [];
  const { sql, params } = builder?.toRaw() ?? (query as RawQueryFragment);
  const marked = platform.formatQuery(sql, params);
  const finish = (row: Row): void => {
    for (const read of readers) read(row);
    Object.freeze(row);
  };
  return { plainRead: looksLikePlainRead(marked), bind: parameters.compile(marked), finish };
}

/**
 * An EntityManager on no lease, so that nothing of the first caller can get into the SQL. Each of
 * its builders, subqueries included, passes through `prepare` just before it is turned into SQL.
 */
function builderFactory(
  config: Configuration,
  parameters: Parameters,
  prepare: (builder: QueryBuilder<object>) => void,
): LeaseEntityManager {
  const driver = config.getDriver();
  const em = new LeaseEntityManager(config, driver as never, driver.getMetadata(), false);
  // The ORM refuses to build a locking read without one.
  em.setTransactionContext({});
  const create = em.createQueryBuilder.bind(em) as (...args: unknown[]) => QueryBuilder<object>;
  const adopt = (builder: QueryBuilder<object>): QueryBuilder<object> => {
    const getNativeQuery = builder.getNativeQuery.bind(builder);
    const clone = builder.clone.bind(builder);
    builder.clone = (...args) => adopt(clone(...args));
    builder.getNativeQuery = (...args) => {
      if (!builder.state.finalized && !builder.state.unionQuery) prepare(builder);
      return getNativeQuery(...args);
    };
    parameters.watch(builder);
    // Rows are flat, so a limit counts rows and not entities.
    builder.state.flags.add(QueryFlag.DISABLE_PAGINATE);
    return builder;
  };
  Reflect.set(em, 'createQueryBuilder', (...args: unknown[]) => adopt(create(...args)));
  return em;
}

function addTenantFilter(builder: QueryBuilder<object>): void {
  const { state, mainAlias, type } = builder;
  const filtered = (cond: object, column: string): object => ({
    $and: [cond, { [column]: raw(CURRENT_TENANT) }],
  });
  const fromTable = !mainAlias.subQuery && !mainAlias.rawTableName && type !== QueryType.INSERT;
  if (fromTable && isTenantTable(mainAlias.meta)) state.cond = filtered(state.cond, TENANT_COLUMN);
  for (const join of Object.values(state.joins)) {
    const meta = join.subquery ? undefined : state.aliases[join.alias]?.meta;
    if (meta && isTenantTable(meta))
      join.cond = filtered(join.cond, `${join.alias}.${TENANT_COLUMN}`);
  }
}
