import { createHash } from 'node:crypto';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { readShape, type Shape } from '../placement-shape.ts';

/*
 * The catalog keeps a digest of the shape that a placement's migrations produce. No new digest is
 * recorded for a placement that was changed by hand. While the digest matches the current shape, an
 * export can skip running the migrations in scratch storage to find what was made by hand.
 */

const MIGRATIONS = `(select count(*) from leasehold_catalog.migrations where schema = $1)`;

const digestOf = (shape: Shape): string =>
  createHash('sha256').update(JSON.stringify(shape)).digest('hex');

/** Records the digest. Call it only for a shape that the migrations alone have produced. */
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

/**
 * False if the placement was changed by hand, or was last migrated by a release that kept no
 * digest.
 */
export async function isAsMigrated(client: OwnerSession, schema: string): Promise<boolean> {
  const { rows } = await client.query<{ digest: string }>(
    `select digest from leasehold_catalog.migrated_shapes
     where schema = $1 and migrations = ${MIGRATIONS}`,
    [schema],
  );
  const digest = rows[0]?.digest;
  return !!digest && digest === digestOf(await readShape(client, schema));
}
