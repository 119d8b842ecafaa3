import type { CopySession } from './copy-session.ts';
import { takenOverError } from './taken-over-error.ts';

/**
 * Begins a transaction that locks the resident's row, so that it cannot be removed meanwhile.
 * Throws if the resident is gone, or if `move` is given and the resident no longer belongs to that
 * attempt.
 */
export async function beginWithResidentLock(
  { client, resident }: CopySession,
  move: string | null,
): Promise<void> {
  await client.query('begin');
  const { rowCount } = await client.query(
    `select from leasehold_catalog.residents where ${resident} and ($1::uuid is null or move = $1) for share`,
    [move],
  );
  if (!rowCount) throw takenOverError();
}
