import { inTransaction } from '../../postgres/in-transaction.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { Placement } from '../../registry/records.ts';
import type { ResidentRecord } from '../catalog/resident-record.ts';
import { residentSql } from '../catalog/resident-sql.ts';
import { residentIn } from '../catalog/residents.ts';

/**
 * Why a copy is to be removed. The registry may be older than the data, so the catalog must confirm
 * it.
 */
export type RemovalReason =
  /** Its registration or import never finished. */
  | { because: 'unserved' }
  /**
   * It is the source of that move attempt if the tenant switched over, and otherwise the target.
   */
  | { because: 'moved'; attempt: string }
  /**
   * An operator asked for a purge at `askedAt`, by the registry's clock. A later restore cancels
   * it.
   */
  | { because: 'purged'; askedAt: string };

export function allowsRemoval(
  { state, move, details }: ResidentRecord,
  reason: RemovalReason,
): boolean {
  switch (reason.because) {
    case 'unserved':
      return move === null && (details?.unserved ?? state === 'fenced');
    case 'moved':
      return state === 'fenced' && move === reason.attempt;
    case 'purged':
      return !details?.revived_at || new Date(details.revived_at) <= new Date(reason.askedAt);
  }
}

/**
 * Locks the resident's row until the transaction ends, and returns whether it allows the removal.
 */
export async function lockIfRemovable(
  client: OwnerSession,
  placement: Placement,
  key: string,
  reason: RemovalReason,
): Promise<boolean> {
  const { resident } = residentSql(placement, key);
  await client.query(`select from leasehold_catalog.residents where ${resident} for update`);
  const record = await residentIn(client, placement, key);
  return !!record && allowsRemoval(record, reason);
}

/**
 * Fences the resident if, with its row locked, it still allows the removal. Returns whether it did.
 */
export function fenceIfRemovable(
  client: OwnerSession,
  placement: Placement,
  key: string,
  reason: RemovalReason,
): Promise<boolean> {
  const { resident } = residentSql(placement, key);
  return inTransaction(client, async () => {
    if (!(await lockIfRemovable(client, placement, key, reason))) return false;
    await client.query(`update leasehold_catalog.residents set state = 'fenced' where ${resident}`);
    return true;
  });
}
