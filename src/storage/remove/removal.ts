import { inTransaction } from '../../postgres/in-transaction.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { Placement } from '../../registry/records.ts';
import type { Residency } from '../catalog/residency.ts';
import { residentOf } from '../catalog/resident-sql.ts';
import { residencyIn } from '../catalog/residents.ts';

/** Why a copy may go. The registry can be older than the data, so the storage has to agree. */
export type Removal =
  | { because: 'unserved' }
  /** It is the side of that attempt which the tenant is not on. */
  | { because: 'moved'; attempt: string }
  /** An operator asked for it at that time, by the registry's clock. */
  | { because: 'purged'; askedAt: string };

export function agreesTo({ state, move, details }: Residency, removal: Removal): boolean {
  switch (removal.because) {
    case 'unserved':
      return move === null && (details?.unserved ?? state === 'fenced');
    case 'moved':
      return state === 'fenced' && move === removal.attempt;
    case 'purged':
      return !details?.revived_at || new Date(details.revived_at) <= new Date(removal.askedAt);
  }
}

export async function lockIfAgreed(
  client: OwnerSession,
  placement: Placement,
  key: string,
  removal: Removal,
): Promise<boolean> {
  const { resident } = residentOf(placement, key);
  await client.query(`select from leasehold_catalog.residents where ${resident} for update`);
  const residency = await residencyIn(client, placement, key);
  return !!residency && agreesTo(residency, removal);
}

/** Closes the placement to the tenant, if it still agrees with its row locked. */
export function fence(
  client: OwnerSession,
  placement: Placement,
  key: string,
  removal: Removal,
): Promise<boolean> {
  const { resident } = residentOf(placement, key);
  return inTransaction(client, async () => {
    if (!(await lockIfAgreed(client, placement, key, removal))) return false;
    await client.query(`update leasehold_catalog.residents set state = 'fenced' where ${resident}`);
    return true;
  });
}
