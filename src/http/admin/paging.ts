import Type, {
  type TArray,
  type TNull,
  type TObject,
  type TSchema,
  type TString,
  type TUnion,
} from 'typebox';

export const limitSchema = Type.Optional(Type.Integer({ minimum: 1, maximum: 200 }));

export const pageSchema = <T extends TSchema>(
  item: T,
): TObject<{ items: TArray<T>; nextCursor: TUnion<[TString, TNull]> }> =>
  Type.Object({ items: Type.Array(item), nextCursor: Type.Union([Type.String(), Type.Null()]) });

/** Reads one item more than the page holds, to know whether there is a next. By default the cursor is an id. */
export async function page<T extends { id: string }>(
  limit: number | undefined = 50,
  read: (limit: number) => Promise<T[]>,
  cursorOf = (item: T): string => item.id,
): Promise<{ items: T[]; nextCursor: string | null }> {
  const found = await read(limit + 1);
  const items = found.slice(0, limit);
  const last = found.length > limit ? items.at(-1) : undefined;
  return { items, nextCursor: last ? cursorOf(last) : null };
}
