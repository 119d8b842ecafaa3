import { inTransaction } from '../postgres/in-transaction.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { lockCatalog } from './catalog/upgrade-catalog.ts';
import { PUBLIC_SHADOWS, SHADOW_CHANGES, TABLE_SHADOWS } from './search-path.ts';

/** Each shadow takes locks until its transaction ends, and a server has room for a few thousand. */
const SHADOWS_PER_TRANSACTION = 200;

const CREATE_SHADOW_SCHEMAS = [PUBLIC_SHADOWS, TABLE_SHADOWS]
  .map((name) => `create schema if not exists ${name}; grant usage on schema ${name} to public`)
  .join(';');

/** Hides from the placement whatever in `public` belongs to no extension. See `search-path.ts`. */
export async function updateShadows(
  client: OwnerSession,
  schema: string,
  { expectsExtension = false } = {},
): Promise<void> {
  const due = async (): Promise<string[]> => {
    const { rows } = await client.query<{ sql: string }>(
      `${SHADOW_CHANGES} limit ${SHADOWS_PER_TRANSACTION}`,
      [schema, expectsExtension],
    );
    return rows.map(({ sql }) => sql);
  };
  const applySome = async (): Promise<void> => {
    await lockCatalog(client);
    await client.query([CREATE_SHADOW_SCHEMAS, ...(await due())].join(';'));
  };
  let changes = await due();
  while (changes.length > 0) {
    await (client.inTransaction ? applySome() : inTransaction(client, applySome));
    const left = await due();
    if (left.join() === changes.join()) throw new Error(`This has no effect: ${left[0]}`);
    changes = left;
  }
}
