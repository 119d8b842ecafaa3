import { createHash } from 'node:crypto';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { readShape, type Shape } from '../placement-shape.ts';

/*
 * A placement keeps a digest of the shape that its migrations make, and only of that: none is noted
 * once somebody has changed the tables by hand. While the digest fits, an export need not run the
 * migrations elsewhere to find out what they make.
 */

const MIGRATIONS = `(select count(*) from leasehold_catalog.migrations where schema = $1)`;

const digestOf = (shape: Shape): string =>
  createHash('sha256').update(JSON.stringify(shape)).digest('hex');

/** The caller knows that the placement's migrations, and nothing else, have made this shape. */
export async function recordAsMigrated(
  client: OwnerSession,
  schema: string,
  shape: Shape,
): Promise<void> {
  await client.query(
    `insert into leasehold_catalog.migrated_shapes values ($1::text, ${MIGRATIONS}, $2)
     on conflict (schema) do update set migrations = excluded.migrations, digest = excluded.digest`,
    [schema, digestOf(shape)],
  );
}

/** False if the placement was changed by hand, or last migrated by a version that kept no digest. */
export async function isAsMigrated(client: OwnerSession, schema: string): Promise<boolean> {
  const { rows } = await client.query<{ digest: string }>(
    `select digest from leasehold_catalog.migrated_shapes
     where schema = $1 and migrations = ${MIGRATIONS}`,
    [schema],
  );
  const digest = rows[0]?.digest;
  return !!digest && digest === digestOf(await readShape(client, schema));
}
