import { sql } from '@mikro-orm/core';
import type { AnyQueryBuilder } from '@mikro-orm/postgresql';
import Type from 'typebox';
import { NIL } from 'uuid';
import type { CompiledQuery } from '../index.ts';
import { Id, NullableText } from './schemas.ts';

const DEFAULT_LIMIT = 50;
const MAX_LIMIT = 200;

export const PageQuery = Type.Object({
  limit: Type.Optional(Type.Integer({ minimum: 1, maximum: MAX_LIMIT, default: DEFAULT_LIMIT })),
  cursor: Type.Optional(Type.With(Id, { description: 'The `nextCursor` of the page before.' })),
});

export const Page = <T extends Type.TSchema>(
  item: T,
): Type.TObject<{ items: Type.TArray<T>; nextCursor: Type.TUnsafe<string | null> }> =>
  Type.Object({
    items: Type.Array(item),
    nextCursor: NullableText(),
  });

/** Selects one page: the first `limit` rows, in id order, whose id is greater than `after`. */
export interface Keyset {
  after: string;
  limit: number;
}

/** Narrows a query builder to one page. */
export function paged<Builder extends object>(builder: Builder, keyset: Keyset): Builder {
  // The subquery hides the limit from the planner. With a plain parameter, PostgreSQL would plan
  // the query again for each page of a large tenant, instead of reusing its generic plan.
  const limit = sql<number>`(select ${keyset.limit}::int)`;
  (builder as AnyQueryBuilder)
    .andWhere({ id: { $gt: keyset.after } })
    .orderBy({ id: 'asc' })
    .limit(limit);
  return builder;
}

/** Reads one row more than was asked for, to learn whether another page follows. */
export async function readPage<Row extends { id: string }>(
  query: CompiledQuery<Keyset, Row>,
  em: Parameters<typeof query>[0],
  { cursor = NIL, limit = DEFAULT_LIMIT }: Type.Static<typeof PageQuery>,
): Promise<{ items: Readonly<Row>[]; nextCursor: string | null }> {
  const items = await query(em, { after: cursor, limit: limit + 1 });
  if (items.length <= limit) return { items, nextCursor: null };
  items.pop();
  return { items, nextCursor: items.at(-1)?.id ?? null };
}
