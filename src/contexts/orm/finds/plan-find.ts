import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { JsonType, type EntityMetadata, type EntityProperty } from '@mikro-orm/core';
import type { LeaseQueryBuilder } from '../lease-query-builder.ts';
import {
  shapeOfFind,
  withValues,
  type Find,
  type FindShape,
  type FindValue,
} from './find-shape.ts';

type Builder = LeaseQueryBuilder<object>;

/** Has MikroORM set up the builder for a find, with that tenant in the tenant filter. */
export type BuildFind = (find: Find, tenantKey: string) => Promise<Builder>;

/** What is cached for one shape of find. All tenants share it, so it holds nothing of any of them. */
export interface FindPlan {
  readonly sql: string;
  /** The parameters of the SQL, given the values of a find's shape. */
  paramsFor(values: readonly FindValue[], tenantKey: string): unknown[];
  /** It was built with markers for values, and knows which columns belong to which relation. */
  readonly builder: Builder;
}

/** Far from any number that MikroORM might add of its own, and still a valid date. */
const FIRST_MARKER = 7_000_000_000_000;

/** What a shape keeps of a condition. Any other fixed parameter was computed from something. */
const FIXED_PARAMS: readonly unknown[] = [true, false, 0, ''];

/**
 * Has MikroORM build the find with a marker in place of each value, and notes where each marker comes
 * out among the parameters. Undefined if the SQL may depend on anything but the shape.
 */
export async function planFind(
  meta: EntityMetadata,
  find: Find,
  { key, values }: FindShape,
  tenantKey: string,
  build: BuildFind,
): Promise<FindPlan | undefined> {
  if (asksApplication(meta)) return undefined;
  const tenantMarker = randomUUID();
  const markers = values.map(markerFor);
  const marked = withValues(find, markers);
  const builder = await build(marked, tenantMarker);
  // MikroORM adds the EntityManager's filters to the joins that a condition or an order needs.
  if (builder.state.autoJoinedPaths.length > 0) return undefined;
  const { sql, params } = builder.toQuery();
  const { aliases, joins } = builder.state;
  if (Object.values(aliases).some((alias) => asksApplication(alias.meta))) return undefined;
  if (Object.values(joins).some(({ prop }) => prop.where)) return undefined;
  // The EntityManager goes on with the options, so it would miss a change that building makes.
  if (shapeOfFind(marked)?.key !== key) return undefined;

  const sources: ((values: readonly FindValue[], tenantKey: string) => unknown)[] = [];
  for (const param of params) {
    const index = markers.findIndex((marker) => isDeepStrictEqual(marker, param));
    if (index >= 0) sources.push((given) => given[index]);
    else if (param === tenantMarker) sources.push((_, tenant) => tenant);
    else if (FIXED_PARAMS.includes(param)) sources.push(() => param);
    else return undefined;
  }
  const plan: FindPlan = {
    sql,
    builder,
    paramsFor: (given, tenant) => sources.map((source) => source(given, tenant)),
  };
  const real = (await build(withValues(find, values), tenantKey)).toQuery();
  const agrees =
    real.sql === sql && isDeepStrictEqual(real.params, plan.paramsFor(values, tenantKey));
  return agrees ? plan : undefined;
}

function markerFor(value: FindValue, index: number): FindValue {
  const number = FIRST_MARKER + index;
  if (typeof value === 'string') return randomUUID();
  if (typeof value === 'number') return Math.sign(value) * number;
  return typeof value === 'bigint' ? BigInt(number) : new Date(number);
}

/**
 * Whether MikroORM calls the application's code to write SQL for the entity. That code may answer
 * differently each time, for example with the current user's id.
 */
function asksApplication(meta: EntityMetadata | undefined): boolean {
  if (!meta || meta.virtual || meta.inheritanceType === 'tpt') return true;
  return [...meta.props, ...meta.root.props].some((prop) => !!prop.formula || hasOwnSql(prop));
}

function hasOwnSql({ customType, customTypes = [] }: EntityProperty): boolean {
  return [customType, ...customTypes].some((type) =>
    (['convertToDatabaseValueSQL', 'convertToJSValueSQL'] as const).some(
      (method) => type?.[method] && type[method] !== JsonType.prototype[method],
    ),
  );
}
