import { inTransaction } from '../../postgres/in-transaction.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { Placement } from '../../registry/records.ts';
import type { ResidentRecord } from '../catalog/resident-record.ts';
import { residentSql } from '../catalog/resident-sql.ts';
import { residentIn } from '../catalog/residents.ts';

/** Why a copy may go. The registry can be older than the data, so the storage has to agree. */
export type RemovalReason =
  | { because: 'unserved' }
  /** It is the side of that attempt which the tenant is not on. */
  | { because: 'moved'; attempt: string }
  /** An operator asked for it at that time, by the registry's clock. */
  | { because: 'purged'; askedAt: string };

export function allowsRemoval(
  { state, move, details }: ResidentRecord,
  removal: RemovalReason,
): boolean {
  switch (removal.because) {
    case 'unserved':
      return move === null && (details?.unserved ?? state === 'fenced');
    case 'moved':
      return state === 'fenced' && move === removal.attempt;
    case 'purged':
      return !details?.revived_at || new Date(details.revived_at) <= new Date(removal.askedAt);
  }
}

export async function lockIfRemovable(
  client: OwnerSession,
  placement: Placement,
  key: string,
  removal: RemovalReason,
): Promise<boolean> {
  const { resident } = residentSql(placement, key);
  await client.query(`select from leasehold_catalog.residents where ${resident} for update`);
  const residency = await residentIn(client, placement, key);
  return !!residency && allowsRemoval(residency, removal);
}

/** Closes the placement to the tenant, if it still agrees with its row locked. */
export function fenceIfRemovable(
  client: OwnerSession,
  placement: Placement,
  key: string,
  removal: RemovalReason,
): Promise<boolean> {
  const { resident } = residentSql(placement, key);
  return inTransaction(client, async () => {
    if (!(await lockIfRemovable(client, placement, key, removal))) return false;
    await client.query(`update leasehold_catalog.residents set state = 'fenced' where ${resident}`);
    return true;
  });
}
