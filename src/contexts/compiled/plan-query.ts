import { isRaw, type Configuration, type EntityName, type RawQueryFragment } from '@mikro-orm/core';
import { QueryBuilder } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../errors.ts';
import { changesRows, looksLikePlainRead } from '../../postgres/classify-statement.ts';
import type { Row } from '../../postgres/statement.ts';
import { createBuilderFactory } from '../orm/create-builder-factory.ts';
import { nameColumns } from './name-columns.ts';
import { QueryParameters } from './query-parameters.ts';
import type { RenderStatement } from './sql-template.ts';

/** The callback of `compileQuery`. */
export type QuerySource = (em: never, params: never) => unknown;

/**
 * What is cached for a compiled query. All tenants share it, so it holds nothing of any of them.
 */
export interface QueryPlan {
  /** The entity that it is about. Undefined for plain SQL. */
  readonly entity: EntityName | undefined;
  readonly plainRead: boolean;
  readonly writes: boolean;
  readonly render: RenderStatement;
  /** Converts and freezes a row, in place. */
  readonly finishRow: (row: Row) => void;
}

/** Calls `build` with placeholders for the parameters, and has MikroORM write the query's SQL. */
export function planQuery(config: Configuration, managed: boolean, build: QuerySource): QueryPlan {
  const platform = config.getPlatform();
  const parameters = new QueryParameters(platform);
  const em = createBuilderFactory(config, managed, (builder) => parameters.watch(builder));
  const query = build(em as never, parameters.placeholders as never);
  if (!isRaw(query) && !(query instanceof QueryBuilder)) {
    const message = 'The callback of compileQuery() must return a query builder or an sql`…`.';
    throw new LeaseholdError('CONFIG_INVALID', message);
  }
  const builder = query instanceof QueryBuilder ? (query as QueryBuilder<object>) : undefined;
  const converters = builder ? nameColumns(builder, platform) : [];
  const { sql, params } = builder?.toRaw() ?? (query as RawQueryFragment);
  const sqlWithMarkers = platform.formatQuery(sql, params);
  const finishRow = (row: Row): void => {
    for (const convert of converters) convert(row);
    Object.freeze(row);
  };
  return {
    entity: builder?.mainAlias.entityName,
    plainRead: looksLikePlainRead(sqlWithMarkers),
    writes: changesRows(sqlWithMarkers),
    render: parameters.compile(sqlWithMarkers),
    finishRow,
  };
}
