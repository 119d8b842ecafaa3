import Type, {
  type TArray,
  type TNull,
  type TObject,
  type TSchema,
  type TString,
  type TUnion,
} from 'typebox';

const DEFAULT_PAGE_SIZE = 50;
const MAX_PAGE_SIZE = 200;

export const limitSchema = Type.Optional(Type.Integer({ minimum: 1, maximum: MAX_PAGE_SIZE }));

export const pageSchema = <T extends TSchema>(
  item: T,
): TObject<{ items: TArray<T>; nextCursor: TUnion<[TString, TNull]> }> =>
  Type.Object({ items: Type.Array(item), nextCursor: Type.Union([Type.String(), Type.Null()]) });

/**
 * Reads one page of a list. It asks for one extra item, to find out whether there is a next page.
 * By default, the cursor is the id of the page's last item.
 */
export async function readPage<T extends { id: string }>(
  limit: number | undefined = DEFAULT_PAGE_SIZE,
  read: (limit: number) => Promise<T[]>,
  cursorOf = (item: T): string => item.id,
): Promise<{ items: T[]; nextCursor: string | null }> {
  const found = await read(limit + 1);
  const items = found.slice(0, limit);
  const last = found.length > limit ? items.at(-1) : undefined;
  return { items, nextCursor: last ? cursorOf(last) : null };
}
